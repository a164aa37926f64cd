# A new selector for neurons. The recipes end with this, and with real cells.
name: selector
seed_everything: 0
weights: axon
model:
  class_path: lightning_tracker.training.selector.SelectorModule
  init_args:
    restart: true
data:
  class_path: lightning_tracker.training.selector.TracedGraphs
  init_args:
    structures:
      - class_path: lightning_tracker.simulation.Neuron
        init_args: {size: 352}
      - class_path: lightning_tracker.simulation.Neuropil
      - class_path: lightning_tracker.simulation.Unstained
      - class_path: lightning_tracker.simulation.Neuron
        init_args: {size: 160, depth: 72, anisotropy: [1.3, 10], radius: [0.7, 4.5], axons: 0.15, trunks: 0.06}
      - class_path: lightning_tracker.simulation.Axon
        init_args: {size: 256}
    scenes: [560, 30, 30, 100, 150]
    batches: 1250
trainer:
  max_epochs: 2
  accelerator: cpu # the network is tiny, and its sums over trees are in float64
  devices: 1
  log_every_n_steps: 50
