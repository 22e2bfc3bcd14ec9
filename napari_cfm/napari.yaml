name: napari-cfm
display_name: CFM
categories: [Annotation, Image Processing, Measurement, Visualization]
contributions:
  commands:
    - id: napari-cfm.read_image
      title: Read an image, a whole slide or a heatmap
      python_name: napari_cfm.widgets.plugin.image_reader:get_reader
    - id: napari-cfm.read_points
      title: Read marked cells or a project
      python_name: napari_cfm.widgets.plugin.points_io:get_reader
    - id: napari-cfm.write_points
      title: Save marked cells
      python_name: napari_cfm.widgets.plugin.points_io:write
    - id: napari-cfm.panel
      title: Open the pathology panel
      python_name: napari_cfm.widgets.shell.panel:Panel
    - id: napari-cfm.quadrat
      title: Open the Quadrat test
      python_name: napari_cfm.widgets.shell.panel:QuadratDock
    - id: napari-cfm.synthetic_he
      title: Synthetic H&E with marked cells and its IHC
      python_name: napari_cfm.widgets.plugin.sample_menu:synthetic_he
    - id: napari-cfm.synthetic_confocal
      title: Synthetic confocal image
      python_name: napari_cfm.widgets.plugin.sample_menu:synthetic_confocal
    - id: napari-cfm.synthetic_cohort
      title: Synthetic cohort of 30 patients
      python_name: napari_cfm.widgets.plugin.sample_menu:synthetic_cohort
    - id: napari-cfm.real_breast
      title: Real breast cancer, 90 marked images (downloads 44 MB)
      python_name: napari_cfm.widgets.plugin.sample_menu:real_breast
    - id: napari-cfm.synthetic_shapes
      title: The paper's synthetic shapes
      python_name: napari_cfm.widgets.plugin.sample_menu:synthetic_shapes
    - id: napari-cfm.real_ihc_pair
      title: Real H&E and IHC of rat kidney (downloads 1 MB)
      python_name: napari_cfm.widgets.plugin.sample_menu:real_ihc_pair
  sample_data:
    - command: napari-cfm.synthetic_he
      key: synthetic_he
      display_name: Synthetic H&E with marked cells and its IHC
    - command: napari-cfm.synthetic_confocal
      key: synthetic_confocal
      display_name: Synthetic confocal image
    - command: napari-cfm.synthetic_cohort
      key: synthetic_cohort
      display_name: Synthetic cohort of 30 patients
    - command: napari-cfm.synthetic_shapes
      key: synthetic_shapes
      display_name: The paper's synthetic shapes, with their scores
    - command: napari-cfm.real_breast
      key: real_breast
      display_name: Real breast cancer, 90 marked images (downloads 44 MB)
    - command: napari-cfm.real_ihc_pair
      key: real_ihc_pair
      display_name: Real H&E and IHC of rat kidney (downloads 1 MB)
  widgets:
    - command: napari-cfm.panel
      display_name: Pathology panel
    - command: napari-cfm.quadrat
      display_name: Quadrat test
  writers:
    - command: napari-cfm.write_points
      display_name: Marked cells
      layer_types: [points]
      filename_extensions: [.csv, .tsv, .xlsx, .geojson]
  readers:
    - command: napari-cfm.read_points
      filename_patterns: ["*.csv", "*.tsv", "*.xlsx", "*.geojson", "*.geojson.gz", "*.xml", "*.ndpa", "*project.json"]
    - command: napari-cfm.read_image
      accepts_directories: true
      filename_patterns:
        ["*.png", "*.jpg", "*.jpeg", "*.bmp", "*.gif", "*.webp", "*.jp2", "*.tif", "*.tiff", "*.btf",
         "*.tf8", "*.qptiff", "*.lsm", "*.czi", "*.lif", "*.nd2", "*.zarr", "*.svs", "*.ndpi", "*.mrxs",
         "*.scn", "*.vms", "*.vmu", "*.bif", "*.svslide", "*.dcm", "*.dzi",
         "*.vsi", "*.isyntax", "*.kfb", "*.sdpc"]
