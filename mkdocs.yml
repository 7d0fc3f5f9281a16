site_name: distrecon
use_directory_urls: false  # so that site/index.html opens without a server
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
extra_css: [tables.css]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - User's guide:
      - Overview and installation: index.md
      - first-run.md
      - ct.md
      - cone-beam.md
      - rings.md
      - phase-contrast.md
      - idt.md
      - calibration.md
      - upsampling.md
      - odt.md
      - odt-scanned.md
      - multislice.md
      - restore.md
      - preview.md
      - report.md
      - doubts.md
      - choosing.md
      - training.md
      - outputs.md
      - export.md
      - batches.md
      - memory.md
      - gpus.md
      - ray.md
      - troubleshooting.md
  - Your own algorithms: [gallery.md, operators.md, own-solvers.md, own-denoisers.md, own-operators.md]
  - Algorithms: [models.md, solvers.md, priors.md, losses.md, strength.md, memory-model.md]
  - Reference:
      - inputs.md
      - files.md
      - beamline-files.md
      - scanner-files.md
      - command-line.md
      - python.md
      - combinations.md
      - formats.md
      - benchmarks.md
      - glossary.md
      - upgrading.md
  - Contributing: [extending.md, development.md]
