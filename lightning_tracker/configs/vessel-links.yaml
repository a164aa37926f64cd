# A further step for `vessel`: its linker alone learns on, with fine twigs on trunks and closed meshes too.
extends: vessel-chase
name: vessel-links
model:
  init_args:
    agents: 32
    minibatch: 32
    supervised_networks: {crops: 0, graphs: 4, traced: 100, memory: 4, rate: 700}
data:
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Mixture
      init_args:
        structures:
          - class_path: lightning_tracker.simulation.Vessel
          - class_path: lightning_tracker.simulation.Capillaries
            init_args: {meshes: 0.4}
          - class_path: lightning_tracker.simulation.Neuron
            init_args: {trunks: 1, axons: 0}
        shares: [1, 2, 1.5]
    scenes: 112
    rollouts: 6
    held_out: 8
trainer:
  max_epochs: 10
  callbacks:
    - class_path: lightning_tracker.callbacks.FineTune # at this rate the agent stays as it is
      init_args: {learning_rate: 2.0e-6, simulated: 0.78, measure_radii: false, evidence_factor: 0.3}
    - {class_path: lightning_tracker.callbacks.Overlays, remove: true}
