# Dai et al. 2019 as published, on standard synthetic images. docs/paper.md lists the choices it leaves open.
name: paper-si
seed_everything: 0
model:
  class_path: lightning_tracker.training.Tracker
  init_args:
    agent:
      class_path: lightning_tracker.agent.Agent
      init_args:
        views: lightning_tracker.agent.paper.PaperViews
        actions: lightning_tracker.agent.paper.PaperActions
        network: lightning_tracker.agent.paper.PaperNetwork
        sharpness: 1
    critic: lightning_tracker.training.tracker.paper.PaperCritic
    reward: lightning_tracker.training.tracker.paper.PaperReward
    episodes: lightning_tracker.training.tracker.paper.PaperEpisodes
    evaluator: lightning_tracker.training.tracker.paper.PaperEvaluator
    auxiliary_coeff: 0
    agents: 32
    rollout_steps: 200
    whole_episodes: true
    epochs: 10
    minibatch: 6400 # all of the 32 episodes
    gamma: 0.99
    gae_lambda: 0.95
    clip: 0.2
    policy_coeff: 1
    critic_coeff: 1
    learning_rate: 0.0005
    weight_decay: 0.0003
    muon: false
    anneal: false
    max_grad_norm: 1000
data:
  class_path: lightning_tracker.training.SimulatedScenes
  init_args:
    structure:
      class_path: lightning_tracker.simulation.paper.PaperAxon
      init_args: {condition: SI}
    scenes: 320
    rollouts: 10
    held_out: 64
trainer:
  max_epochs: 100 # 32,000 images
  max_time: "00:00:45:00"
  devices: 1
  log_every_n_steps: 1
  callbacks:
    - class_path: lightning_tracker.callbacks.Overlays
