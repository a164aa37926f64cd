name: lightning_tracker
display_name: Lightning Tracker
contributions:
  commands:
    - id: lightning_tracker.tracer
      title: Trace and correct
      python_name: lightning_tracker.viewer.tracer:Tracer
    - id: lightning_tracker.read
      title: Open a micrograph or a trace
      python_name: lightning_tracker.viewer.files:reader_for
    - id: lightning_tracker.write
      title: Save as SWC
      python_name: lightning_tracker.viewer.files:write_swc
  widgets:
    - command: lightning_tracker.tracer
      display_name: Trace and correct
  readers:
    - command: lightning_tracker.read
      accepts_directories: true
      filename_patterns:
        ["*.swc", "*.eswc", "*.traces", "*.ndf", "*.asc", "*.tif", "*.tiff", "*.btf", "*.tf8", "*.lsm", "*.png", "*.jpg",
         "*.jpeg", "*.bmp", "*.npy", "*.zarr", "*.czi", "*.nd2", "*.lif", "*.nii", "*.nii.gz", "*.nrrd", "*.nhdr", "*.mrc",
         "*.h5", "*.hdf5", "*.hdf", "*.ims", "*.v3draw", "*.vaa3draw", "*.v3dpbd"]
  writers:
    - command: lightning_tracker.write
      layer_types: ["vectors"]
      filename_extensions: [".swc"]
    - command: lightning_tracker.write
      layer_types: ["shapes"]
      filename_extensions: [".swc"]
