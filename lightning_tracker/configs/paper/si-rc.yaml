extends: paper/si
name: paper-si-rc
data:
  init_args:
    structure:
      init_args: {condition: SI-RC}
