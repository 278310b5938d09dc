#pragma once

// Runs of tiny translation models on a toy language.

#include <string>
#include <vector>

#include <gtest/gtest.h>

#include "app/program.h"
#include "support/toy_language.h"

namespace shflbw::test {

class TranslationRuns : public testing::Test {
 protected:
  static constexpr const char* kTransformer =
      "{type: transformer, width: 32, ffn_width: 32, heads: 2, encoder_layers: 1, "
      "decoder_layers: 1, norm: pre, dropout: 0}";
  static constexpr const char* kGnmt =
      "{type: gnmt, width: 32, layers: 2, dropout: 0, init_range: 0.6, embedding_init_range: 1}";

  TranslationRuns() {
    write_split("train", toy_text(300, 1));
    write_split("val", toy_text(10, 2));
    write_split("test", held_out);
  }

  void write_split(const std::string& name, const ToyText& text) {
    folder.write(name + ".en", text.english);
    folder.write(name + ".de", text.german);
  }
  std::string path(const std::string& name) const { return (folder / name).string(); }

  /// Trains for one step unless `settings` say otherwise.
  Outcome run(const std::string& out, const std::vector<std::string>& settings = {},
              const std::string& network = kTransformer) {
    const auto config = folder.write("run.yaml", "model: " + network + R"(
data: {type: parallel_text, dir: ., vocabulary: 150, tokenizer: {algorithm: bpe}, batch_tokens: 128}
optimizer: {type: adam, lr: 1e-2, schedule: linear, warmup_steps: 10}
prune: {vector: 4, sparsity: 0.5}
evaluate: {speed: false}
stages: [{type: train, steps: 1}]
)");
    Arguments arguments{"run", config.string(), "--out", path(out), "--threads", "1", "--json"};
    for (const std::string& setting : settings)
      arguments.insert(arguments.end(), {"--set", setting});
    return run_shflbw(arguments);
  }

  /// Leaves a model at `model`.
  void train(const std::vector<std::string>& settings = {},
             const std::string& network = kTransformer) {
    const Outcome outcome = run("first", settings, network);
    ASSERT_EQ(outcome.status, 0) << outcome.err;
  }

  Outcome translate(const std::string& input, Arguments flags = {}) {
    flags.insert(flags.begin(), {"translate", model, "--threads", "1"});
    return run_shflbw(flags, input);
  }

  TempDir folder;
  ToyText held_out = toy_text(20, 3);
  std::string model = path("first/model.safetensors");
};

}  // namespace shflbw::test
