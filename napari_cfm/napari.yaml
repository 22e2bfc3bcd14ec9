name: napari-cfm
display_name: CFM
categories: [Annotation, Image Processing, Measurement, Visualization]
contributions:
  commands:
    - id: napari-cfm.read_image
      title: Read an image, a whole slide or a heatmap
      python_name: napari_cfm.widgets.image_reader:get_reader
    - id: napari-cfm.read_points
      title: Read marked cells or a project
      python_name: napari_cfm.widgets.points_io:get_reader
    - id: napari-cfm.write_points
      title: Save marked cells
      python_name: napari_cfm.widgets.points_io:write
    - id: napari-cfm.panel
      title: Open the pathology panel
      python_name: napari_cfm.widgets.panel:Panel
  widgets:
    - command: napari-cfm.panel
      display_name: Pathology panel
  writers:
    - command: napari-cfm.write_points
      display_name: Marked cells
      layer_types: [points]
      filename_extensions: [.csv, .tsv, .xlsx, .geojson]
  readers:
    - command: napari-cfm.read_points
      filename_patterns: ["*.csv", "*.tsv", "*.xlsx", "*.geojson", "*.geojson.gz", "*.xml", "*project.json"]
    - command: napari-cfm.read_image
      accepts_directories: true
      filename_patterns:
        ["*.png", "*.jpg", "*.jpeg", "*.bmp", "*.gif", "*.webp", "*.jp2", "*.tif", "*.tiff", "*.btf",
         "*.tf8", "*.qptiff", "*.lsm", "*.czi", "*.lif", "*.nd2", "*.zarr", "*.svs", "*.ndpi", "*.mrxs",
         "*.scn", "*.vms", "*.vmu", "*.bif", "*.svslide", "*.dcm"]
