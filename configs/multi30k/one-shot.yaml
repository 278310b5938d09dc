# Compares the patterns, searches and scores where they differ most: after one cut to 80% and only
# 200 steps of tuning. It starts from the dense model that transformer.yaml leaves:
#   shflbw run configs/multi30k/transformer.yaml
#   shflbw sweep configs/multi30k/one-shot.yaml
seed: 1
model: {type: transformer, init: ../../runs/transformer/dense.safetensors}
data: {type: parallel_text, dir: ../../datasets/multi30k, batch_tokens: 1400}
loss: {label_smoothing: 0.1}
optimizer: {type: adam, lr: 3e-3, betas: [0.9, 0.98], schedule: linear, warmup_share: 12%, clip_norm: 1}
prune: {vector: 32, sparsity: 0.8}
stages:
  - {type: prune}
  - {type: finetune, steps: 200}
sweep:
  - name: recipe
    set: [prune.method=reconstruct, prune.allocation=compute, loss.distill=0.9, loss.temperature=1, loss.dropout=false]
  - {search: kmeans}
  - {name: gradient-refit, set: [prune.score=gradient, prune.refit=true]}
  - {name: gradient, set: [prune.score=gradient]}
  - {pattern: [shfl-bw, vector, block, unstructured]}
