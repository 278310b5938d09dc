# The Transformer column of the paper's Table 1, sized for one core: see README.md.
extends: ../multi30k/transformer-dense.yaml
prune: {pattern: shfl-bw, vector: 32, sparsity: 0.8}
stages:
  - {type: train, epochs: 10}
  - {type: grow_and_prune, steps: 360, partitions: 3}
  - {type: finetune, steps: 440}
sweep:
  - {sparsity: 0, seed: [1, 2, 3]}
  - {name: paper, pattern: block, search: kmeans}
  - {name: paper, pattern: [vector, shfl-bw], search: kmeans, seed: [1, 2, 3]}
  - {name: paper, vector: 64, search: kmeans, seed: [1, 2, 3]}
  - name: best
    set:
      - prune.method=reconstruct
      - prune.allocation=compute
      - "stages.1={type: prune}"
      - "stages.2={type: finetune, steps: 800, loss: {distill: 0.9, temperature: 1, dropout: false}}"
  - {name: paper, pattern: [vector, shfl-bw], search: kmeans, sparsity: 0.9, seed: [1, 2, 3]}
