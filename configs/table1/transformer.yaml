# The Transformer column of the paper's Table 1, sized for one core: see docs/results.md.
seed: 1
model: {type: transformer, width: 128, ffn_width: 512, heads: 4, encoder_layers: 3, decoder_layers: 3, norm: pre, dropout: 0.1}
data: {type: parallel_text, dir: ../../datasets/multi30k, source: en, target: de, vocabulary: 4096, batch_tokens: 1400}
decode: {beam: 4, length_penalty: 1}
loss: {label_smoothing: 0.1}
optimizer: {type: adam, lr: 3e-3, betas: [0.9, 0.98], schedule: linear, warmup_share: 12%, clip_norm: 1}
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
  - {name: best, pattern: [vector, shfl-bw], set: [prune.score=gradient, prune.refit=true], seed: [1, 2, 3]}
  - {name: paper, pattern: [vector, shfl-bw], search: kmeans, sparsity: 0.9, seed: [1, 2, 3]}
