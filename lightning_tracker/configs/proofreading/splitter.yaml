extends: proofreading/merger
name: splitter
model:
  init_args:
    role: splitter
