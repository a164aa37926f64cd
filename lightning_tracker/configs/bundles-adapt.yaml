# Adapt the bundled model to one or two charted sections:  lightning-tracker fit --config bundles-adapt --data.folder DIR
extends: bundles-wide
name: bundles-adapt
weights: bundles
model:
  init_args:
    learning_rate: 0.0015
data:
  init_args:
    pixel_size: 10
    fields: 80 # against forgetting what the charts do not show
    batches: 100
trainer:
  max_epochs: 4
