# The bundled `vessel3d`, for vessels in stacks:  lightning-tracker train vessel3d --out RUN
format_version: 1
start: vessel3d
inputs:
  vessels: [] # folders of flat images with masks or traces of all their vessels
stages:
  survey: # the agent learns beside it
    seed_everything: 1
    model:
      class_path: lightning_tracker.training.Tracker
      init_args:
        agent: &agent
          class_path: lightning_tracker.agent.Agent
          init_args:
            views:
              class_path: lightning_tracker.agent.Views
              init_args:
                shapes: [[5, 7, 7], [7, 7, 7], [7, 5, 5]] # ahead, aside, up
                spacing: 1.0
            loops: true
            evidence_factor: 0.3
        supervised_networks: {crops: 4, graphs: 0, rate: 5.0, fixed_statistics: true}
        agents: 256
        minibatch: 256
        learning_rate: 1.0e-4
        muon: false # for the agent, whose large matrices would take a third of the time
        traced_images: 40
    data:
      class_path: lightning_tracker.training.SimulatedScenes
      init_args:
        structure: &small_scenes
          class_path: lightning_tracker.simulation.Faults
          init_args:
            structure:
              class_path: lightning_tracker.simulation.Mixture
              init_args:
                structures:
                  - class_path: lightning_tracker.simulation.Vessel
                    init_args: {size: 112, depth: 72, anisotropy: [1, 8], radius: [2.5, 26]}
                  - class_path: lightning_tracker.simulation.Capillaries
                    init_args: {size: 112, depth: 72, anisotropy: [1, 8], radius: [0.9, 5.5], meshes: 0.55}
                  - class_path: lightning_tracker.simulation.Arterioles
                    init_args: {size: 112, depth: 64, anisotropy: [1, 6], radius: [3, 22], tortuous: 0.2}
                  - class_path: lightning_tracker.simulation.Vessel # as the survey's coarser levels see the widest
                    init_args: {size: 112, depth: 14, anisotropy: [1.4, 3], radius: [2.5, 12]}
                shares: [2, 3.7, 2.5, 1.8]
            moved: 0.08
            faded: 0.12
            glowing: 0.12
        scenes: 128
        rollouts: 40
        held_out: 40
    trainer: {max_epochs: 10, check_val_every_n_epoch: 5, devices: 1}
  linker: # from the graphs of the finished survey; some scenes are large enough for the widest vessels
    extends: stages/linker
    model:
      init_args: {agent: *agent, traced_images: 40}
    data:
      init_args:
        structure: &scenes
          class_path: lightning_tracker.simulation.Mixture
          init_args:
            structures:
              - *small_scenes
              - class_path: lightning_tracker.simulation.Vessel
                init_args: {size: 256, depth: 56, anisotropy: [3.5, 8], radius: [12, 48]}
              - class_path: lightning_tracker.simulation.Arterioles
                init_args: {size: 224, depth: 56, anisotropy: [3, 7], radius: [10, 40], tortuous: 0.1}
            shares: [8.6, 0.9, 0.5]
        held_out: 40
  selector: # the bundled `vessel` makes the graphs of the flat images
    extends: selector-vessels
    data:
      init_args:
        folders: ${inputs.vessels}
        structures:
          - class_path: lightning_tracker.simulation.Capillaries
            init_args: {size: 288, meshes: 0.4}
          - *scenes
          - class_path: lightning_tracker.simulation.Capillaries # or only textures would have many segments
            init_args: {size: 256, depth: 80, anisotropy: [3, 8], radius: [1.2, 4], meshes: 0.3}
        scenes: [120, 360, 60]
        real_share: 0.15
        cache: ${run}/graphs
