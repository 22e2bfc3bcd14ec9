"""Pictures of slides, heatmaps, sections and nuclei, for the window and the reports."""
