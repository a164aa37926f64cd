# The bundled `artefacts`, which serves every tracing model:  lightning-tracker train artefacts --out RUN
format_version: 1
start: artefacts
stages:
  network:
    seed_everything: 5
    model:
      class_path: lightning_tracker.training.artefacts.ArtefactModule
      init_args: {learning_rate: 5.0e-4}
    data:
      class_path: lightning_tracker.training.artefacts.SpoiltScenes
      init_args:
        structure:
          class_path: lightning_tracker.simulation.Mixture
          init_args:
            structures:
              - class_path: lightning_tracker.simulation.Unstained
              - class_path: lightning_tracker.simulation.Neuron # padding is added later, with its label
                init_args: {size: 224, padded: 0, spindles: 0.1}
              - class_path: lightning_tracker.simulation.Vessel
              - class_path: lightning_tracker.simulation.Capillaries
                init_args: {size: 224, meshes: 0.2}
              - class_path: lightning_tracker.simulation.Stained
              - class_path: lightning_tracker.simulation.channels.Channels
              - class_path: lightning_tracker.simulation.Arterioles # coils look like handwriting
                init_args: {radius: [3, 10], tortuous: 1}
              - class_path: lightning_tracker.simulation.Cords
                init_args: {size: 224}
            shares: [35, 18, 15, 6, 5, 5, 14, 2]
        held_out: 192
    trainer: {max_epochs: 8, check_val_every_n_epoch: 4, devices: 1, log_every_n_steps: 50}
