# The published recipe at a size that one core can train: smaller networks, and axons and episodes half as long.
extends: paper/si
name: paper-si-small
model:
  init_args:
    agent:
      init_args:
        network:
          class_path: lightning_tracker.agent.paper.PaperNetwork
          init_args: {channels: 8, widths: [128]}
    critic:
      class_path: lightning_tracker.training.tracker.paper.PaperCritic
      init_args:
        network:
          class_path: lightning_tracker.agent.paper.PaperNetwork
          init_args: {channels: 8, widths: [128]}
    episodes:
      class_path: lightning_tracker.training.tracker.paper.PaperEpisodes
      init_args: {max_steps: 100}
    evaluator:
      class_path: lightning_tracker.training.tracker.paper.PaperEvaluator
      init_args: {max_steps: 100}
    rollout_steps: 100
data:
  init_args:
    structure:
      init_args: {size: 64}
