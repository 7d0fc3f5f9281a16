site_name: distrecon
use_directory_urls: false  # so that site/index.html opens without a server
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - index.md
  - Walk-throughs: [ct.md, idt.md, odt.md, multislice.md, restore.md]
  - Choosing: [choosing.md, strength.md, combinations.md, solvers.md, priors.md]
  - Running: [report.md, memory.md, ray.md, troubleshooting.md]
  - Reference: [inputs.md, command-line.md, python.md, formats.md, benchmarks.md]
  - Contributing: [extending.md, development.md]
