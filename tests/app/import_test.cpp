// Each name map, on files that PyTorch wrote: see tests/fixtures/scripts/make_import_fixtures.py.

#include <gmock/gmock.h>

#include <shflbw/models/resnet.h>
#include <shflbw/models/seq2seq.h>
#include <shflbw/tasks/import/folder_weights.h>
#include <shflbw/tasks/import/marian.h>
#include <shflbw/tasks/model.h>

#include "marian_folder.h"
#include "program.h"
#include "support/compare.h"

namespace shflbw {
namespace {

namespace fs = std::filesystem;
using ::testing::AllOf;
using ::testing::HasSubstr;

std::string import_fixture(const std::string& name) {
  return fs::absolute(test::fixture("import") / name);
}

std::string dictionary_config(const std::string& model, const std::string& tokenizer) {
  return "model: {width: 8, " + model + "}\ndata: {tokenizer: {type: " + tokenizer + ", path: '" +
         import_fixture("dictionary.txt") + "'}}";
}

std::string transformer_config(const std::string& keys) {
  return dictionary_config(
      "type: transformer, ffn_width: 12, heads: 2, encoder_layers: 1, decoder_layers: 1, " + keys,
      "fairseq");
}

Tensor imported_logits(const fs::path& path, const TensorMap& inputs, Kernels kernels) {
  const std::unique_ptr<Model> model = load_model(path, Device::kCpu, kernels);
  const NoGrad no_grad;
  if (auto* resnet = dynamic_cast<ResNet*>(&model->network())) {
    return resnet->forward(inputs.at("images")).value();
  }
  const auto batch = [&](const char* name) {
    return TokenBatch::from({inputs.at(name).to_vector<int32_t>()});
  };
  return dynamic_cast<Seq2Seq&>(model->network()).forward(batch("source"), batch("target")).value();
}

/// Every name of a file, those of tied tensors included.
TensorMap state_dict_of(const fs::path& path) {
  WeightFile file = fs::is_directory(path) ? read_folder_weights(path) : read_weight_file(path);
  for (const auto& [alias, name] : file.aliases) file.tensors[alias] = file.tensors.at(name);
  return file.tensors;
}

std::map<std::string, Shape> shapes_of(const TensorMap& tensors) {
  std::map<std::string, Shape> shapes;
  for (const auto& [name, tensor] : tensors) shapes[name] = tensor.shape();
  return shapes;
}

class Import : public ::testing::Test {
 protected:
  static void succeed(const test::Arguments& arguments) {
    const test::Outcome outcome = test::run_shflbw(arguments);
    ASSERT_EQ(outcome.status, 0) << outcome.err;
  }

  /// PyTorch's logits come out, and a dense export gives back the original tensors.
  void check_round_trip(const std::string& weights, const std::string& expected_name,
                        const std::string& config = "") {
    test::Arguments command = {"import", weights, "-o", model_path};
    if (!config.empty())
      command.insert(command.end(), {"--config", scratch.write("c.yaml", config)});
    ASSERT_NO_FATAL_FAILURE(succeed(command));
    const TensorMap expected =
        read_safetensors(import_fixture(expected_name + ".expected")).tensors;
    EXPECT_TRUE(
        test::near(imported_logits(model_path, expected, Kernels::kDense), expected.at("logits")));

    const TensorMap original = state_dict_of(weights);
    succeed({"export", model_path, "-o", dense_path, "--format", "dense"});
    const TensorMap returned = read_safetensors(dense_path).tensors;
    ASSERT_EQ(shapes_of(returned), shapes_of(original));
    for (const auto& [name, tensor] : original) {
      EXPECT_TRUE(test::identical(returned.at(name), tensor)) << name;
    }

    succeed({"prune", model_path, "-o", sparse_path, "--sparsity", "0.5", "--vector", "8"});
    succeed({"export", sparse_path, "-o", dense_path, "--format", "dense"});
    EXPECT_EQ(shapes_of(read_safetensors(dense_path).tensors), shapes_of(original));
    EXPECT_TRUE(test::near(imported_logits(sparse_path, expected, Kernels::kSparse),
                           imported_logits(dense_path, expected, Kernels::kDense)));
  }

  fs::path copy_of_marian() const {
    fs::copy(import_fixture("marian"), scratch / "marian");
    return scratch / "marian";
  }

  test::TempDir scratch;
  std::string model_path = scratch / "model.safetensors";
  std::string sparse_path = scratch / "sparse.safetensors";
  std::string dense_path = scratch / "dense.safetensors";
};

TEST_F(Import, TorchvisionUnderDataParallelAndCompile) {
  check_round_trip(import_fixture("resnet.pt"), "resnet");
}

TEST_F(Import, Fairseq) {
  for (const char* name : {"fairseq.pt", "fairseq_old.pt"}) {
    check_round_trip(import_fixture(name), "fairseq", transformer_config("tie_embeddings: none"));
  }
}

TEST_F(Import, NvidiaTransformer) {
  check_round_trip(import_fixture("nvidia_transformer.pt"), "nvidia_transformer",
                   transformer_config("norm: pre, attention_bias: false"));
}

TEST_F(Import, NvidiaGnmt) {
  check_round_trip(import_fixture("nvidia_gnmt.pt"), "nvidia_gnmt",
                   dictionary_config("type: gnmt", "nvidia_gnmt"));
}

TEST_F(Import, MarianFolder) {
  check_round_trip(import_fixture("marian"), "marian");
  for (const std::string& model : {model_path, import_fixture("marian")}) {
    EXPECT_EQ(
        test::run_shflbw({"translate", model}, test::file_bytes(import_fixture("marian.en"))).out,
        test::file_bytes(import_fixture("marian.de")));
  }

  succeed({"export", sparse_path, "-o", scratch / "back", "--format", "dense"});
  for (const auto& entry : fs::directory_iterator(import_fixture("marian"))) {
    const fs::path name = entry.path().filename();
    EXPECT_TRUE(test::file_bytes(scratch / "back" / name) ==
                test::file_bytes(name == "model.safetensors" ? fs::path(dense_path) : entry.path()))
        << name;
  }
  succeed({"import", scratch / "back", "-o", model_path});
  EXPECT_TRUE(read_weight_file(model_path).masks == read_weight_file(sparse_path).masks);
}

TEST_F(Import, MarianFolderWithTiedAndPositionTensors) {
  const fs::path folder = copy_of_marian();
  fs::remove(folder / "model.safetensors");
  fs::copy(import_fixture("marian.bin"), folder / "pytorch_model.bin");
  check_round_trip(folder, "marian");
}

// The files of the next tests come from make_translation_imports.py.

TEST_F(Import, FairseqWithAWiderEncoder) {
  check_round_trip(import_fixture("fairseq_wmt19.pt"), "fairseq_wmt19",
                   dictionary_config("type: transformer, heads: 2, encoder_layers: 1, "
                                     "decoder_layers: 1, tie_embeddings: none",
                                     "fairseq"));
  EXPECT_EQ(read_weight_file(model_path).format_version, 2);
}

TEST_F(Import, NvidiaGnmtWithoutFillerWords) {
  std::string words;
  for (int word = 0; word < 17; ++word) words += "w" + std::to_string(word) + "\n";
  scratch.write("vocab", words);
  check_round_trip(import_fixture("nvidia_gnmt_f32.pt"), "nvidia_gnmt_f32",
                   "model: {type: gnmt, width: 8}\n"
                   "data: {tokenizer: {type: nvidia_gnmt, path: vocab}}");
  EXPECT_EQ(read_weight_file(model_path).format_version, 2);
}

TEST_F(Import, MarianInShardsWithAddedTokensAndOtherDecoderSizes) {
  const fs::path folder = test::marian_folder("marian_shards", scratch / "shards");
  check_round_trip(folder, "marian_shards");
  succeed({"export", model_path, "-o", scratch / "back", "--format", "dense"});
  const TensorMap expected = read_safetensors(import_fixture("marian_shards.expected")).tensors;
  EXPECT_TRUE(test::near(imported_logits(scratch / "back", expected, Kernels::kDense),
                         expected.at("logits")));
  EXPECT_EQ(read_marian_folder(scratch / "back").assets, read_marian_folder(folder).assets);
}

TEST_F(Import, MarianWithOneEmbeddingAndAnOutputLayerOfItsOwn) {
  const fs::path folder = test::marian_folder("marian_untied", scratch / "shared");
  fs::remove(folder / "model.safetensors");
  fs::copy(import_fixture("marian_shared.bin"), folder / "pytorch_model.bin");
  check_round_trip(folder, "marian_shared");
  EXPECT_EQ(read_weight_file(model_path).aliases,
            (Metadata{{"decoder.embed_tokens.weight", "encoder.embed_tokens.weight"}}));
}

TEST_F(Import, MarianWithNothingTied) {
  const fs::path folder = test::marian_folder("marian_untied", scratch / "untied");
  succeed({"import", folder, "-o", model_path});
  succeed({"export", model_path, "-o", scratch / "back", "--format", "dense"});
  EXPECT_EQ(shapes_of(read_safetensors(scratch / "back/model.safetensors").tensors),
            shapes_of(state_dict_of(folder)));
  const TensorMap expected = read_safetensors(import_fixture("marian_untied.expected")).tensors;
  for (const fs::path& model : {fs::path(model_path), scratch / "back"}) {
    EXPECT_TRUE(
        test::near(imported_logits(model, expected, Kernels::kDense), expected.at("logits")));
  }
}

TEST_F(Import, AMarianFolderIsNotWrittenOverItsInput) {
  const fs::path folder = copy_of_marian();
  succeed({"import", folder, "-o", model_path});
  for (const auto& [input, output] : {std::pair<fs::path, fs::path>{model_path, scratch.path()},
                                      {folder, folder / "model.safetensors"},
                                      {folder, folder}}) {
    EXPECT_THAT(test::run_shflbw({"export", input, "-o", output, "--format", "dense"}).err,
                HasSubstr("would replace the input"));
  }
}

TEST_F(Import, AFolderThatIsNotMarianIsRefused) {
  const auto error = [&](const fs::path& folder) {
    return test::run_shflbw({"import", folder, "-o", model_path}).err;
  };
  EXPECT_THAT(error(scratch.path()), HasSubstr("config.json"));
  const fs::path folder = copy_of_marian();
  fs::remove(folder / "target.spm");
  EXPECT_THAT(error(folder), HasSubstr("target.spm"));
  scratch.write("marian/config.json", R"({"model_type": "bart"})");
  EXPECT_THAT(error(folder), HasSubstr("model_type is 'bart'"));
}

TEST_F(Import, AllTensorsThatDoNotFitAreListed) {
  const test::Outcome outcome =
      test::run_shflbw({"import", import_fixture("resnet.pt"), "-o", model_path, "--set",
                        "model.depths=[2,1]", "--set", "model.channels=1"});
  EXPECT_EQ(outcome.status, 2);
  EXPECT_THAT(outcome.err,
              AllOf(HasSubstr("resnet.pt"), HasSubstr("missing: layer1.1.bn3.bias"),
                    HasSubstr("left over: layer2.1.conv1.weight"),
                    HasSubstr("other shape: conv1.weight [4, 3, 7, 7], but the model has [4, 1")));
  EXPECT_FALSE(fs::exists(model_path));
}

TEST_F(Import, EmbeddingsThatDifferAreNotTiedInSilence) {
  const test::Outcome outcome =
      test::run_shflbw({"import", import_fixture("fairseq.pt"), "-o", model_path, "--config",
                        scratch.write("c.yaml", transformer_config("tie_embeddings: all"))});
  EXPECT_THAT(outcome.err, HasSubstr("not tied: decoder.embed_tokens.weight differs"));
}

TEST_F(Import, MasksOfAPrunedPyTorchFileSurviveAndTiesStay) {
  succeed({"prune", import_fixture("nvidia_gnmt.pt"), "-o", sparse_path, "--sparsity", "0.5",
           "--vector", "8"});
  succeed({"import", sparse_path, "-o", model_path, "--config",
           scratch.write("c.yaml", dictionary_config("type: gnmt", "nvidia_gnmt"))});
  const WeightFile model = read_weight_file(model_path);
  EXPECT_TRUE(model.masks == read_weight_file(sparse_path).masks);
  EXPECT_TRUE(model.masks.contains("encoder.embedder.weight"));
  EXPECT_EQ(model.aliases, (Metadata{{"decoder.embedder.weight", "encoder.embedder.weight"}}));
}

TEST_F(Import, ARunFromImportedWeightsGoesBackUnderTheirNames) {
  const std::string text = "{source: '" + import_fixture("marian.en") + "', target: '" +
                           import_fixture("marian.de") + "'}";
  const std::string config = scratch.write(
      "run.yaml", "model: {type: transformer, init: '" + import_fixture("marian") + "'}\n" +
                      "data: {train: " + text + ", test: " + text + "}\n" +
                      "optimizer: {type: adam, lr: 1e-3}\nprune: {sparsity: 0.5, vector: 8}\n"
                      "stages: [{type: prune}, {type: finetune, steps: 2}]\n");
  ASSERT_NO_FATAL_FAILURE(succeed({"run", config, "--out", scratch / "run"}));
  succeed(
      {"export", scratch / "run/model.safetensors", "-o", scratch / "back", "--format", "dense"});
  EXPECT_EQ(shapes_of(read_safetensors(scratch / "back/model.safetensors").tensors),
            shapes_of(state_dict_of(import_fixture("marian/model.safetensors"))));
}

TEST_F(Import, ResNet20ScoresAsItDoesInPyTorch) {
  const fs::path weights = test::real_data("weights/resnet20-12fca82f.th");
  const fs::path images = test::real_data("cifar10");
  if (!fs::exists(weights) || !fs::exists(images)) GTEST_SKIP() << weights << " or CIFAR is absent";
  succeed({"import", weights, "--config", "configs/cifar10/resnet20.yaml", "-o", model_path});
  const JsonValue scores =
      test::run_shflbw({"eval", model_path, "--data", images, "--json"}).json();
  EXPECT_EQ(scores["count"].integer(), 2000);
  EXPECT_NEAR(scores["top1"].number(), 100.0 * 1820 / 2000, 1e-6);
}

}  // namespace
}  // namespace shflbw
