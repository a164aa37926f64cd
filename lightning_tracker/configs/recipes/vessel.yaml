# The bundled `vessel`, for vessels in flat images:  lightning-tracker train vessel --out RUN
format_version: 1
start: vessel
inputs:
  vessels: [] # folders of images with masks of all their vessels
stages:
  survey: # the agent learns beside it
    seed_everything: 1
    model:
      class_path: lightning_tracker.training.Tracker
      init_args:
        agent: &agent
          class_path: lightning_tracker.agent.Agent
          init_args: {loops: true, evidence_factor: 0.3}
        supervised_networks: {crops: 4, crop: 224, graphs: 0, rate: 5.0, fixed_statistics: true}
        agents: 192
        minibatch: 192
        learning_rate: 2.0e-4
        muon: false # for the agent, whose large matrices would take a third of the time
        traced_images: 96
    data:
      class_path: lightning_tracker.training.MixedScenes
      init_args: &data
        structure: &scenes
          class_path: lightning_tracker.simulation.Faults
          init_args:
            structure:
              class_path: lightning_tracker.simulation.Mixture
              init_args:
                structures:
                  - class_path: lightning_tracker.simulation.Vessel
                    init_args: {size: 256}
                  - class_path: lightning_tracker.simulation.Capillaries
                    init_args: {meshes: 0.4}
                  - class_path: lightning_tracker.simulation.Arterioles
                    init_args: {size: 256}
                  - class_path: lightning_tracker.simulation.Cords
                    init_args: {size: 256}
                shares: [2.4, 4.2, 1.9, 1.5]
            faded: 0.08
            glowing: 0.05
            unwritten: 0.02
            masks: 0.11
        folders: ${inputs.vessels}
        real_share: 0.22
        zooms: [0.8, 2.2]
        scenes: 128
        rollouts: 16
        held_out: 96
    trainer: {max_epochs: 16, check_val_every_n_epoch: 8, devices: 1}
  linker: # from the graphs of the finished survey
    extends: stages/linker
    model:
      init_args: {agent: *agent, traced_images: 96}
    data:
      class_path: lightning_tracker.training.MixedScenes
      init_args: {<<: *data, scenes: 104, rollouts: 7}
    trainer: {max_epochs: 8, check_val_every_n_epoch: 4}
  selector:
    extends: selector-vessels
    data:
      init_args:
        folders: ${inputs.vessels}
        structures: [*scenes]
        scenes: [480]
        cache: ${run}/graphs
