# A further step for `axon`: its survey alone learns on, from whole scenes and with neuropil.
extends: neuron
name: neuron-wide
model:
  init_args:
    agents: 32
    minibatch: 32
    learning_rate: 2.0e-6 # the agent stays as it is
    supervised_networks: {crops: 5, crop: 288, graphs: 0, rate: 450}
data:
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Mixture
      init_args:
        structures:
          - class_path: lightning_tracker.simulation.Neuron
            init_args: {trunks: 0.25}
          - class_path: lightning_tracker.simulation.Neuropil
        shares: [7, 1]
    scenes: 160
    rollouts: 4
    held_out: 4
trainer:
  max_epochs: 12
