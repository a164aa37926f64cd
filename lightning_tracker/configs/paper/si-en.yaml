extends: paper/si
name: paper-si-en
data:
  init_args:
    structure:
      init_args: {condition: SI-EN}
