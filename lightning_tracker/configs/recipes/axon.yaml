# The bundled `axon`, for neurons in flat images:  lightning-tracker train axon --out RUN
format_version: 1
start: axon
inputs:
  reconstructions: null # a folder of SWC files of single cells
  micrographs: [] # folders of images with traced cells, from which all networks learn
  cells: [] # for the selector alone: folders of images in which all that is in view is labelled
  crowded_cells: [] # the same, with unlabelled neighbours
stages:
  survey: # the agent learns beside it
    seed_everything: 1
    model:
      class_path: lightning_tracker.training.Tracker
      init_args: &learning
        supervised_networks: {crops: 4, crop: 224, graphs: 0, rate: 8.0, fixed_statistics: true}
        agents: 192
        minibatch: 192
        learning_rate: 1.0e-4
        muon: false # for the agent, whose large matrices would take a third of the time
        traced_images: 96
    data:
      class_path: lightning_tracker.training.MixedScenes
      init_args:
        structure:
          class_path: lightning_tracker.simulation.Faults
          init_args:
            structure:
              class_path: lightning_tracker.simulation.Mixture
              init_args:
                structures:
                  - class_path: lightning_tracker.simulation.Neuron
                    init_args: {trunks: 0.2, spindles: 0.14}
                  - &real_shapes
                    class_path: lightning_tracker.simulation.Reconstructions
                    init_args: {folder: "${inputs.reconstructions}", size: 288, crowds: 0.25, zoom: [1, 3.5], radius: [0.7, 4]}
                  - class_path: lightning_tracker.simulation.Neuropil
                shares: [6.4, 2.7, 0.9]
            faded: 0.2
            glowing: 0.04
            unwritten: 0.02
            masks: 0.03
        folders: ${inputs.micrographs}
        real_share: 0.1
        complete: false
        has_radii: false
        scenes: 128
        rollouts: 16
        held_out: 96
    trainer: {max_epochs: 18, check_val_every_n_epoch: 9, devices: 1}
  exact: # more gently, and without real labels, which are a pixel off
    seed_everything: 3
    model:
      class_path: lightning_tracker.training.Tracker
      init_args: {<<: *learning, learning_rate: 6.0e-5}
    data:
      class_path: lightning_tracker.training.SimulatedScenes
      init_args:
        structure: &scenes
          class_path: lightning_tracker.simulation.Faults
          init_args:
            structure:
              class_path: lightning_tracker.simulation.Mixture
              init_args:
                structures:
                  - class_path: lightning_tracker.simulation.Neuron
                    init_args: {trunks: 0.2, spindles: 0.05}
                  - class_path: lightning_tracker.simulation.Neuron
                    init_args: {size: 224, radius: [0.7, 3], axons: 0, trunks: 0, spindles: 1}
                  - class_path: lightning_tracker.simulation.Neuron # stems as wide as a spindle, which are no somata
                    init_args: {size: 256, radius: [2.2, 5], axons: 0, trunks: 0.6}
                  - *real_shapes
                  - class_path: lightning_tracker.simulation.Neuropil
                shares: [4.9, 1.1, 1.6, 1.7, 0.7]
            faded: 0.12
            glowing: 0.04
            unwritten: 0.02
            masks: 0.03
        scenes: 160
        rollouts: 14
        held_out: 96
    trainer: {max_epochs: 6, check_val_every_n_epoch: 6, devices: 1}
  linker: # from the graphs of the finished survey
    extends: stages/linker
    model:
      init_args: {supervised_networks: {rate: 400}, traced_images: 96}
    data:
      init_args: {structure: *scenes, scenes: 104, rollouts: 7, held_out: 96}
    trainer: {max_epochs: 5, check_val_every_n_epoch: 5}
  selector:
    extends: selector
    data:
      init_args:
        folders: ${inputs.cells}
        partial_folders: ${inputs.crowded_cells}
        structures:
          - class_path: lightning_tracker.simulation.Faults
            init_args:
              structure:
                class_path: lightning_tracker.simulation.Neuron
                init_args: {size: 352, spindles: 0.14}
              faded: 0.12
              glowing: 0.04
              unwritten: 0
              masks: 0.02
          - class_path: lightning_tracker.simulation.Reconstructions
            init_args: {folder: "${inputs.reconstructions}"}
          - class_path: lightning_tracker.simulation.Neuropil
          - class_path: lightning_tracker.simulation.Unstained
          - class_path: lightning_tracker.simulation.Axon
            init_args: {size: 256}
        scenes: [500, 340, 30, 30, 150]
        views: 12
        textures: 240
        cache: ${run}/graphs
