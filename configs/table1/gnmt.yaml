# The GNMT column of the paper's Table 1, sized for one core: see docs/results.md.
seed: 1
model: {type: gnmt, width: 160, layers: 3, dropout: 0.15, embedding_init_range: 0.5}
data: {type: parallel_text, dir: ../../datasets/multi30k, source: en, target: de, vocabulary: 4096, batch_tokens: 1200}
decode: {beam: 5, length_penalty: 0.6, coverage_penalty: 0.1}
loss: {label_smoothing: 0.1}
optimizer: {type: adam, lr: 7e-3, betas: [0.9, 0.98], schedule: linear, warmup_share: 5%, clip_norm: 1}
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
  - {name: best, pattern: [vector, shfl-bw], set: [prune.score=gradient, prune.refit=true]}
  - {name: paper, pattern: [vector, shfl-bw], search: kmeans, sparsity: 0.9}
