// The settings, tokens and shards of Marian folders. What is expected comes from transformers: see
// tests/fixtures/scripts/make_translation_imports.py.

#include <gmock/gmock.h>
#include <nlohmann/json.hpp>

#include <shflbw/data/text/tokenizer.h>
#include <shflbw/tasks/import/folder_weights.h>
#include <shflbw/tasks/import/marian.h>

#include "marian_folder.h"
#include "program.h"

namespace shflbw::test {
namespace {

using ::testing::Contains;
using ::testing::ElementsAre;
using ::testing::HasSubstr;

class MarianFolder : public ::testing::Test {
 protected:
  static nlohmann::json json_at(const std::filesystem::path& path) {
    return nlohmann::json::parse(file_bytes(path));
  }

  std::vector<std::string> notes_under(const std::string& settings) const {
    scratch.write("plain/generation_config.json", settings);
    return read_marian_folder(plain).notes;
  }

  TempDir scratch;
  std::filesystem::path plain = marian_folder("marian", scratch / "plain");
  std::filesystem::path shards = marian_folder("marian_shards", scratch / "shards");
};

TEST_F(MarianFolder, SearchesAsTransformersDoes) {
  const nlohmann::json searches = json_at(fixture("import/marian_searches.json"));
  std::string input;
  for (const auto& line : searches["sources"]) input += line.get<std::string>() + "\n";
  for (const auto& search : searches["cases"]) {
    SCOPED_TRACE(search["settings"]);
    EXPECT_THAT(notes_under(search["settings"]), ElementsAre());
    const std::string model = scratch / "model.safetensors";
    ASSERT_EQ(run_shflbw({"import", plain, "-o", model}).status, 0);
    const auto lines = run_shflbw({"translate", model, "--json", "--threads", "1"}, input)
                           .json()["translations"]
                           .items();
    ASSERT_EQ(lines.size(), search["translations"].size());
    for (size_t i = 0; i < lines.size(); ++i) {
      const auto& expected = search["translations"][i];
      if (expected.is_null()) continue;
      EXPECT_EQ(lines[i].text(), expected.get<std::string>()) << searches["sources"][i];
    }
  }
}

TEST_F(MarianFolder, NamesTheSettingsThatItIgnores) {
  EXPECT_THAT(
      notes_under(R"({"repetition_penalty": 1.2, "do_sample": true, "top_k": 5, "min_length": 0,
                      "eos_token_id": [0, 3], "forced_eos_token_id": 0, "use_cache": true})"),
      ElementsAre("ignored in generation_config.json: do_sample, repetition_penalty, "
                  "eos_token_id, top_k"));
  EXPECT_THAT(notes_under(R"({"max_length": 512})"), ElementsAre(HasSubstr("max_length_ratio")));
  EXPECT_THAT(notes_under(R"({"do_sample": false, "top_k": 5, "repetition_penalty": 1.0})"),
              ElementsAre());

  std::filesystem::remove(plain / "generation_config.json");
  nlohmann::json config = json_at(plain / "config.json");
  config["min_length"] = 4;
  scratch.write("plain/config.json", config.dump());
  EXPECT_THAT(read_marian_folder(plain).notes, ElementsAre("ignored in config.json: min_length"));
}

TEST_F(MarianFolder, NamesTheKeysThatItDoesNotKnow) {
  EXPECT_THAT(notes_under(R"({"wobble": 1})"), ElementsAre(HasSubstr("config.json: wobble")));
  scratch.write("plain/config.json",
                with_json_members(file_bytes(plain / "config.json"), R"({"prefix": ">>de<<"})"));
  EXPECT_THAT(notes_under("{}"), ElementsAre("ignored in config.json: prefix"));
}

TEST_F(MarianFolder, AnExportHasThePresentSettings) {
  const std::filesystem::path back = scratch / "back";
  ASSERT_EQ(run_shflbw({"import", plain, "-o", back, "--format", "dense", "--dtype", "f16", "--set",
                        "decode.beam=3", "--set", "model.activation=relu"})
                .status,
            0);
  EXPECT_EQ(json_at(back / "generation_config.json")["num_beams"], 3);
  EXPECT_EQ(json_at(back / "config.json")["activation_function"], "relu");
  EXPECT_EQ(json_at(back / "config.json")["dtype"], "float16");
}

TEST_F(MarianFolder, AVocabularyMayHaveAGap) {
  const std::string input = json_at(fixture("import/marian_searches.json"))["sources"][0];
  nlohmann::json numbers = json_at(plain / "vocab.json");
  const auto gone = std::ranges::find_if(numbers, [](const auto& number) { return number == 5; });
  numbers.erase(gone);
  scratch.write("plain/vocab.json", numbers.dump());
  const WeightFile model = read_marian_folder(plain);
  EXPECT_EQ(model.format_version, 4);
  const auto tokenizer =
      make_tokenizer(TokenizerFiles::restore(model).value_or(TokenizerFiles()), "");
  EXPECT_EQ(tokenizer->size(Side::kTarget), 21);
  EXPECT_THAT(tokenizer->special_tokens().never_generated, ElementsAre(20, 5));
  EXPECT_EQ(run_shflbw({"translate", plain}, input).status, 0);
}

TEST_F(MarianFolder, NeedsTheSecondFormatOnlyForItsLaterKeys) {
  EXPECT_EQ(read_marian_folder(plain).format_version, 1);
  scratch.write("plain/generation_config.json", R"({"num_beams": 4})");
  EXPECT_EQ(read_marian_folder(plain).format_version, 2);
  scratch.write("plain/generation_config.json",
                R"({"num_beams": 4, "early_stopping": true, "bad_words_ids": [[20]]})");
  EXPECT_EQ(read_marian_folder(plain).format_version, 1);
}

TEST_F(MarianFolder, ABannedTokenOutsideTheVocabularyIsRefused) {
  scratch.write("plain/generation_config.json", R"({"bad_words_ids": [[3, 21]]})");
  EXPECT_THAT(run_shflbw({"translate", plain}).err, HasSubstr("has 21, but ids go from 0 to 20"));
}

TEST_F(MarianFolder, AddedTokensAreSplitAsInTransformers) {
  const WeightFile model = read_marian_folder(shards);
  const auto tokenizer = make_tokenizer(TokenizerFiles::restore(model).value(), "");
  for (const auto& row : json_at(fixture("import/marian_added_tokens.json"))) {
    const auto ids = row["ids"].get<TokenIds>();
    EXPECT_EQ(tokenizer->encode(row["text"].get<std::string>(), Side::kSource), ids) << row;
    EXPECT_EQ(tokenizer->decode(ids), row["decoded"].get<std::string>());
  }
  EXPECT_THAT(model.notes, ElementsAre(HasSubstr("32 rows for 26 tokens")));
  EXPECT_THAT(tokenizer->special_tokens().never_generated, ElementsAre(20, 26, 27, 28, 29, 30, 31));
}

TEST_F(MarianFolder, AnAddedTokenWithoutAnEmbeddingIsNamed) {
  scratch.write("plain/added_tokens.json", R"({"<sep>": 21})");
  EXPECT_THAT(read_marian_folder(plain).notes, Contains(HasSubstr("'<sep>' has no embedding")));
  EXPECT_EQ(run_shflbw({"translate", plain}, "one dog\n").out, "eins Hund\n");
}

TEST_F(MarianFolder, ShardsMustBeInTheFolderAndMatchTheIndex) {
  const std::filesystem::path path = shards / "model.safetensors.index.json";
  const nlohmann::json index = json_at(path);
  const auto error_with = [&](const std::string& tensor, const std::string& shard) {
    nlohmann::json changed = index;
    changed["weight_map"][tensor] = shard;
    scratch.write(path, changed.dump());
    return input_error([&] { read_folder_weights(shards); });
  };
  for (const std::string& outside :
       {std::string("../plain/model.safetensors"), (plain / "model.safetensors").string()}) {
    EXPECT_THAT(error_with("x", outside), HasSubstr("a file in the same folder"));
  }
  EXPECT_THAT(error_with("x", "gone.safetensors"), HasSubstr("'gone.safetensors' is missing"));
  EXPECT_THAT(error_with("x", index["weight_map"]["final_logits_bias"]), HasSubstr("lacks 'x'"));
  EXPECT_THAT(error_with("final_logits_bias", "z"), HasSubstr("holds 'final_logits_bias'"));
}

}  // namespace
}  // namespace shflbw::test
