name: napari-cfm
display_name: CFM
categories: [Annotation, Image Processing, Measurement, Visualization]
contributions:
  commands:
    - id: napari-cfm.panel
      title: Open the pathology panel
      python_name: napari_cfm.widgets.panel:Panel
  widgets:
    - command: napari-cfm.panel
      display_name: Pathology panel
