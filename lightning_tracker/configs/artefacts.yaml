# A network that finds artefacts and tells bright, dark and unstained fibres apart. From the simulator alone.
name: artefacts
seed_everything: 0
model:
  class_path: lightning_tracker.training.artefacts.ArtefactModule
data:
  class_path: lightning_tracker.training.artefacts.SpoiltScenes
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Mixture
      init_args:
        structures:
          - class_path: lightning_tracker.simulation.Unstained
          - class_path: lightning_tracker.simulation.Neuron
            init_args: {size: 224, padded: 0} # padding is added later, with its label
          - class_path: lightning_tracker.simulation.Vessel
          - class_path: lightning_tracker.simulation.Capillaries
            init_args: {size: 224}
          - class_path: lightning_tracker.simulation.Stained
          - class_path: lightning_tracker.simulation.channels.Channels
        shares: [38, 21, 20, 9, 6, 6]
trainer:
  max_epochs: 14
  devices: 1
  log_every_n_steps: 50
