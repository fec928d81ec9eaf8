name: gpudiff
display_name: gpudiff
contributions:
  commands:
    - id: gpudiff.denoiser
      title: Denoise an image layer
      python_name: gpudiff.napari.widget:Denoiser
  widgets:
    - command: gpudiff.denoiser
      display_name: Denoise
