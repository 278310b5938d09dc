# The GNMT column of the paper's Table 1, sized for one core: see README.md.
extends: ../multi30k/gnmt-dense.yaml
prune: {pattern: shfl-bw, vector: 32, sparsity: 0.8}
stages:
  - {type: train, epochs: 7}
  - {type: admm, steps: 480, rounds: 12, rho: 2e-4, rho_growth: 1.4, optimizer: {lr: 4e-3, schedule: constant}}
  - {type: finetune, steps: 420, optimizer: {lr: 4e-3}}
sweep:
  - {sparsity: 0}
  - {name: paper, pattern: block, search: kmeans}
  - {name: paper, pattern: [vector, shfl-bw], search: kmeans}
  - {name: paper, vector: 64, search: kmeans}
  - name: best
    seed: [1, 2, 3]
    set:
      - prune.method=reconstruct
      - prune.allocation=compute
      - "stages.1={type: prune}"
      - "stages.2={type: finetune, steps: 900, optimizer: {lr: 4e-3}, loss: {distill: 0.5, temperature: 1, dropout: false}}"
  - {name: paper, pattern: [vector, shfl-bw], search: kmeans, sparsity: 0.9}
