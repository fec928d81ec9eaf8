"""The napari plug-in. napari finds it through `napari.yaml`. Nothing here is public."""
