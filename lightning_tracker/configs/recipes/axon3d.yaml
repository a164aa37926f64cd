# The bundled `axon3d`, for neurons in stacks:  lightning-tracker train axon3d --out RUN
format_version: 1
start: axon3d
inputs:
  reconstructions: null # a folder of SWC files of single cells
  cells: [] # folders of flat images in which all that is in view is labelled
  crowded_cells: [] # the same, with unlabelled neighbours
stages:
  survey: # the agent learns beside it
    seed_everything: 1
    model:
      class_path: lightning_tracker.training.Tracker
      init_args: &learning
        agent: &agent
          class_path: lightning_tracker.agent.Agent
          init_args:
            views:
              class_path: lightning_tracker.agent.Views
              init_args:
                shapes: [[5, 7, 7], [7, 7, 7], [7, 5, 5]] # ahead, aside, up
                spacing: 1.0
        supervised_networks: {crops: 3, graphs: 0, rate: 8.0, fixed_statistics: true}
        agents: 256
        minibatch: 256
        learning_rate: 2.0e-4
        muon: false # for the agent, whose large matrices would take a third of the time
        traced_images: 40
    data:
      class_path: lightning_tracker.training.SimulatedScenes
      init_args:
        structure:
          class_path: lightning_tracker.simulation.Mixture
          init_args:
            structures:
              - class_path: lightning_tracker.simulation.Faults
                init_args:
                  structure: &neurons
                    class_path: lightning_tracker.simulation.Neuron
                    init_args: {size: 112, depth: 72, anisotropy: [1, 10], radius: [0.7, 4.5], axons: 0.2, trunks: 0.06}
                  moved: 0.15
                  masks: 0.02
              - class_path: lightning_tracker.simulation.Faults
                init_args:
                  structure: &real_shapes
                    class_path: lightning_tracker.simulation.Reconstructions
                    init_args: {folder: "${inputs.reconstructions}", size: 112, depth: 72, crowds: 0.25, zoom: [1, 4]}
                  moved: 0.15
                  masks: 0.02
              - &dense
                class_path: lightning_tracker.simulation.Faults
                init_args:
                  structure:
                    class_path: lightning_tracker.simulation.DenseAxons
                    init_args: {size: 72, depth: 56}
                  moved: 0
                  glowing: 0.04
                  masks: 0
            shares: [4, 2.5, 3.5]
        scenes: 96
        rollouts: 40
        held_out: 40
    trainer: {max_epochs: 18, check_val_every_n_epoch: 6, devices: 1}
  joint: # the linker learns too, and more stacks have moved slices or long axial blur
    seed_everything: 3
    model:
      class_path: lightning_tracker.training.Tracker
      init_args:
        <<: *learning
        supervised_networks: {crops: 3, graphs: 1, traced: 16, memory: 8, rate: 7.0, fixed_statistics: true}
    data:
      class_path: lightning_tracker.training.SimulatedScenes
      init_args:
        structure:
          class_path: lightning_tracker.simulation.Mixture
          init_args:
            structures:
              - class_path: lightning_tracker.simulation.Faults
                init_args: {structure: *neurons, moved: 0.1, smeared: 0.35, masks: 0.02}
              - class_path: lightning_tracker.simulation.Faults
                init_args: {structure: *real_shapes, moved: 0.1, smeared: 0.35, masks: 0.02}
              - *dense
              - class_path: lightning_tracker.simulation.Faults
                init_args:
                  structure:
                    class_path: lightning_tracker.simulation.Axon
                    init_args: {size: 96, depth: 56, anisotropy: [1, 4], radius: [0.8, 2.5]}
                  moved: 1
                  movement: [1.2, 3]
                  masks: 0
            shares: [5, 2, 1.6, 1.6]
        scenes: 96
        rollouts: 40
        held_out: 40
    trainer: {max_epochs: 14, check_val_every_n_epoch: 7, devices: 1}
  optics: # more gently, with the cones of light around all that is bright, and dendrites as a strong lens shows them
    seed_everything: 4
    model:
      class_path: lightning_tracker.training.Tracker
      init_args: &gently
        <<: *learning
        supervised_networks: {crops: 3, graphs: 1, traced: 16, memory: 8, rate: 8.0, fixed_statistics: true}
        learning_rate: 1.0e-4
        traced_images: 64
    data:
      class_path: lightning_tracker.training.SimulatedScenes
      init_args:
        structure: &scenes
          class_path: lightning_tracker.simulation.Mixture
          init_args:
            structures:
              - class_path: lightning_tracker.simulation.Faults
                init_args: &optics
                  structure: *neurons
                  moved: 0.05
                  movement: [0.4, 1.2] # preprocessing moves slices back that have moved further
                  smeared: 0.2
                  defocused: 0.3
                  faded: 0.05
                  masks: 0.02
              - class_path: lightning_tracker.simulation.Faults
                init_args: {<<: *optics, structure: *real_shapes}
              - *dense
              - &magnified
                class_path: lightning_tracker.simulation.Faults
                init_args:
                  <<: *optics
                  structure:
                    class_path: lightning_tracker.simulation.Neuron
                    init_args: {size: 112, depth: 160, anisotropy: [5, 10], radius: [1.3, 5], axons: 0.35, trunks: 0.05}
                  defocused: 0.9
            shares: [4.2, 2.1, 1.8, 1.9]
        scenes: 96
        rollouts: 40
        held_out: 64
    trainer: {max_epochs: 12, check_val_every_n_epoch: 12, devices: 1}
  linker: # from the graphs of the finished survey
    extends: stages/linker
    model:
      init_args: {agent: *agent, traced_images: 64}
    data:
      init_args: {structure: *scenes, held_out: 64}
    trainer: {max_epochs: 5, check_val_every_n_epoch: 5}
  exposure: # all networks again, with cells whose somata and thick fibres are saturated
    seed_everything: 5
    model:
      class_path: lightning_tracker.training.Tracker
      init_args: {<<: *gently, traced_images: 80}
    data:
      class_path: lightning_tracker.training.SimulatedScenes
      init_args:
        structure:
          class_path: lightning_tracker.simulation.Mixture
          init_args:
            structures:
              - *scenes
              - *dense
              - &overexposed
                class_path: lightning_tracker.simulation.Faults
                init_args:
                  <<: *optics
                  structure:
                    class_path: lightning_tracker.simulation.Neuron
                    init_args: {size: 128, depth: 96, anisotropy: [1.5, 6], radius: [0.8, 3], axons: 0.1, trunks: 0.03}
                  smeared: 0.4
                  overexposed: 1
            shares: [6.2, 0.8, 3]
        scenes: 96
        rollouts: 40
        held_out: 80
    trainer: {max_epochs: 12, check_val_every_n_epoch: 6, devices: 1}
  selector: # the bundled `axon` makes the graphs of the flat images
    extends: selector
    model:
      init_args: {restart: false, learning_rate: 2.0e-3}
    trainer: {max_epochs: 1}
    data:
      init_args:
        folders: ${inputs.cells}
        partial_folders: ${inputs.crowded_cells}
        structures:
          - class_path: lightning_tracker.simulation.Reconstructions
            init_args: {folder: "${inputs.reconstructions}"}
          - class_path: lightning_tracker.simulation.Faults
            init_args:
              <<: *optics
              structure:
                class_path: lightning_tracker.simulation.Neuron
                init_args: {size: 144, depth: 72, radius: [0.7, 4.5], axons: 0.15, trunks: 0.06}
          - class_path: lightning_tracker.simulation.Reconstructions
            init_args: {folder: "${inputs.reconstructions}", size: 176, depth: 64, crowds: 0.35, zoom: [0.8, 2]}
          - class_path: lightning_tracker.simulation.Reconstructions # one whole cell, whose branches cross each other
            init_args: {folder: "${inputs.reconstructions}", size: 208, depth: 80, crowds: 0, zoom: [0.7, 1], anisotropy: [2, 5]}
          - *dense
          - *magnified
          - *overexposed
        scenes: [200, 150, 60, 130, 40, 70, 90]
        views: 12
        textures: 120
        real_share: 0.35
        cache: ${run}/graphs
