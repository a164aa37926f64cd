# A tracer of vessels: `axon`, fine-tuned on simulated vessels and on retinal photographs.
extends: finetune
name: vessel-chase
model:
  init_args:
    agent:
      class_path: lightning_tracker.agent.Agent
      init_args: {loops: true}
    agents: 256
    minibatch: 512
    supervised_networks: {crops: 6, graphs: 2, traced: 64, memory: 8, rate: 1.0}
data:
  init_args:
    structure:
      class_path: lightning_tracker.simulation.Mixture
      init_args:
        structures:
          - class_path: lightning_tracker.simulation.Vessel
          - class_path: lightning_tracker.simulation.Capillaries
        shares: [1, 2]
    fold: null
    crop: 288
    zooms: [0.8, 1.7]
    scenes: 144
    rollouts: 20
    held_out: 12
trainer:
  max_epochs: 14
  callbacks:
    - class_path: lightning_tracker.callbacks.FineTune
      init_args: {learning_rate: 0.002, simulated: 0.72, measure_radii: false, evidence_factor: 0.3}
