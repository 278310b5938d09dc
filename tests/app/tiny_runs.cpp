#include "tiny_runs.h"

#include <algorithm>
#include <sstream>

#include <shflbw/core/random.h>

#include "support/toy_language.h"

namespace shflbw::test {
namespace {

constexpr const char* kTinyImageConfig = R"(
model: {type: resnet, block: basic, depths: [1, 1], widths: [8, 16], stem: small}
data: {type: idx, dir: data, size: 6, batch_size: 8, validation: 25%, augment: {padding: 1}}
optimizer: {type: sgd, lr: 0.05, weight_decay: 1e-3, schedule: cosine}
prune: {vector: 4, sparsity: 0.5, calibration_batches: 2}
evaluate: {speed: false}
stages: [{type: train, epochs: 3}, {type: prune}, {type: finetune, epochs: 2}]
)";

constexpr const char* kTinyTextConfig = R"(
model: {type: transformer, width: 16, ffn_width: 16, heads: 2, encoder_layers: 1, decoder_layers: 1}
data: {type: parallel_text, dir: data, vocabulary: 100, tokenizer: {algorithm: bpe}, batch_tokens: 48}
decode: {beam: 1, max_length_ratio: 0}
optimizer: {type: adam, lr: 1e-2, schedule: linear, warmup_steps: 2}
prune: {vector: 4, sparsity: 0.5, calibration_batches: 2}
evaluate: {speed: false}
stages: [{type: train, steps: 4}]
)";

/// Noisy 6 x 6 images whose brightness tells which of three classes they are.
void write_tiny_idx(const TempDir& folder, const std::string& split, char count) {
  std::string images = {0, 0, 8, 3, 0, 0, 0, count, 0, 0, 0, 6, 0, 0, 0, 6};
  std::string labels = {0, 0, 8, 1, 0, 0, 0, count};
  Random random(count);
  for (int i = 0; i < count; ++i) {
    labels += static_cast<char>(i % 3);
    for (int pixel = 0; pixel < 36; ++pixel) {
      images += static_cast<char>(int64_t{100} * (i % 3) + random.below(50));
    }
  }
  folder.write("data/" + split + "-images-idx3-ubyte", images);
  folder.write("data/" + split + "-labels-idx1-ubyte", labels);
}

}  // namespace

TinyRuns::TinyRuns() {
  folder.write("images.yaml", kTinyImageConfig);
  folder.write("text.yaml", kTinyTextConfig);
  write_tiny_idx(folder, "train", 64);
  write_tiny_idx(folder, "t10k", 21);
  for (const auto& [split, lines] : {std::pair<std::string, int>{"train", 30}, {"val", 4}}) {
    const ToyText text = toy_text(lines, lines);
    folder.write("data/" + split + ".en", text.english);
    folder.write("data/" + split + ".de", text.german);
  }
}

Arguments TinyRuns::arguments(const std::string& out, const Arguments& more) const {
  Arguments words = {"run", path(config + ".yaml"), "--out", path(out), "--threads", "1"};
  for (const std::string& word : more) {
    if (!word.starts_with("--")) words.emplace_back("--set");
    words.push_back(word);
  }
  return words;
}

Outcome TinyRuns::run(const std::string& out, const Arguments& more) const {
  return run_shflbw(arguments(out, more));
}

JsonValue TinyRuns::summary(const std::string& out, const Arguments& more) const {
  const Outcome outcome = run(out, more);
  EXPECT_EQ(outcome.status, 0) << outcome.err;
  return JsonValue::parse(bytes(out + "/summary.json"), "summary.json");
}

Arguments TinyRuns::wide_enough_for_sparse_training() const {
  if (config == "images") return {"model.widths=[16, 32]", "prune.vector=16", "prune.sparsity=0.7"};
  return {"model.width=48", "model.ffn_width=64", "prune.vector=16", "prune.sparsity=0.7"};
}

std::vector<std::filesystem::path> TinyRuns::checkpoints(const std::string& out) const {
  const std::filesystem::directory_iterator entries(path(out + "/checkpoints"));
  std::vector<std::filesystem::path> files(begin(entries), end(entries));
  std::ranges::sort(files);
  return files;
}

std::vector<JsonValue> TinyRuns::records(const std::string& out, const std::string& event) const {
  std::vector<JsonValue> found;
  std::istringstream lines(bytes(out + "/metrics.jsonl"));
  for (std::string line; std::getline(lines, line);) {
    const JsonValue record = JsonValue::parse(line, "metrics.jsonl");
    if (record["event"].text() == event) found.push_back(record);
  }
  return found;
}

void expect_contains(const std::string& text, const std::string& part) {
  EXPECT_PRED_FORMAT2(::testing::IsSubstring, part, text);
}

void expect_failure(const Outcome& outcome, int status, const std::string& message) {
  EXPECT_EQ(outcome.status, status) << outcome.err;
  expect_contains(outcome.err, message);
}

}  // namespace shflbw::test
