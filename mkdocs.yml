site_name: pushsaga-ray
theme: readthedocs
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
nav:
  - index.md
  - install.md
  - Tutorials: [cluster-job.md, own-method.md, several-sites.md]
  - How to:
      - running.md
      - data.md
      - cluster-data.md
      - images.md
      - models.md
      - networks.md
      - local-steps.md
      - studies.md
      - sweeps.md
      - serving.md
      - graphs.md
      - links.md
      - own-problem.md
      - cluster.md
      - watching.md
  - Explanations:
      - preconditioning.md
      - tree-saga.md
      - step-size.md
      - choosing-a-method.md
      - what-leaves-a-node.md
      - performance.md
      - paper.md
      - architecture.md
  - Reference: [options.md, api.md, coefficients.md, categories.md, compatibility.md, glossary.md]
