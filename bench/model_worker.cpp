// Our side of compare.py's whole-model timings, on random weights and inputs. It takes the keys of
// a Job there as KEY=VALUE. For each line on standard input it runs once and prints the seconds.

#include <iostream>
#include <map>
#include <sstream>

#include <shflbw/core/ops/loss.h>
#include <shflbw/core/ops/taught_loss.h>
#include <shflbw/core/stopwatch.h>
#include <shflbw/models/beam_search.h>
#include <shflbw/models/gnmt.h>
#include <shflbw/models/resnet.h>
#include <shflbw/models/transformer.h>
#include <shflbw/prune/schedule.h>
#include <shflbw/tasks/int8_tuning.h>
#include <shflbw/tasks/speed/layer_timing.h>
#include <shflbw/train/loop/update.h>

namespace shflbw {
namespace {

class WorkerJob {
 public:
  explicit WorkerJob(const std::vector<std::string>& words) {
    for (const std::string& word : words)
      values_[word.substr(0, word.find('='))] = word.substr(word.find('=') + 1);
  }

  bool has(const std::string& key) const { return values_.contains(key); }
  const std::string& text(const std::string& key) const {
    if (!has(key)) throw std::invalid_argument("model_worker needs " + key + "=VALUE");
    return values_.at(key);
  }
  int64_t number(const std::string& key) const { return std::stol(text(key)); }
  std::vector<int64_t> numbers(const std::string& key) const {
    std::vector<int64_t> list;
    std::istringstream fields(text(key));
    for (std::string field; std::getline(fields, field, ',');) list.push_back(std::stol(field));
    return list;
  }

 private:
  std::map<std::string, std::string> values_;
};

/// A network with one batch.
struct Subject {
  std::shared_ptr<Module> network;
  std::function<void()> infer;
  std::function<Variable()> logits;
  Tensor labels;
  float smoothing;
  OptimizerConfig::Kind optimizer;
};

TokenIds random_ids(int64_t count, int64_t bound, Random& random) {
  TokenIds ids(count);
  for (int32_t& id : ids) id = static_cast<int32_t>(random.below(bound));
  return ids;
}

Subject image_subject(const WorkerJob& job, Random& random) {
  const ResNetConfig config{.depths = job.numbers("depths"),
                            .widths = job.numbers("widths"),
                            .stem = job.text("stem") == "small" ? ResNetConfig::Stem::kSmall
                                                                : ResNetConfig::Stem::kImageNet,
                            .stem_stride = 2,
                            .channels = job.number("channels"),
                            .classes = job.number("classes")};
  const auto network = std::make_shared<ResNet>(config);
  const int64_t batch = job.number("batch");
  const int64_t side = job.number("side");
  const Tensor images = random.normal_tensor({batch, side, side, config.channels});
  const Tensor labels = Tensor::from(random_ids(batch, config.classes, random));
  return {
      network, [=] { network->forward(images); }, [=] { return network->forward(images); }, labels,
      0,       OptimizerConfig::Kind::kSgd};
}

std::shared_ptr<Seq2Seq> text_network(const WorkerJob& job) {
  const int64_t vocabulary = job.number("vocabulary");
  const int64_t width = job.number("width");
  const int64_t layers = job.number("layers");
  if (job.text("model") == "gnmt") return make_gnmt({vocabulary, width, layers});
  return make_transformer(
      {vocabulary, vocabulary, width, 4 * width, job.number("heads"), layers, layers});
}

Subject text_subject(const WorkerJob& job, Random& random) {
  const std::shared_ptr<Seq2Seq> network = text_network(job);
  const int64_t length = job.number("length");
  std::vector<TokenIds> sentences(job.number("batch"));
  for (TokenIds& ids : sentences) ids = random_ids(length, job.number("vocabulary"), random);
  const TokenBatch batch = TokenBatch::from(sentences);
  // With the end token, the decoder takes `length` steps.
  const BeamOptions search{.beam = job.number("beam"),
                           .min_length = length - 1,
                           .max_length_ratio = 0,
                           .max_length_extra = length - 1};
  return {network,
          [=] { beam_search(*network, sentences, search); },
          [=] { return network->forward(batch, batch); },
          batch.ids,
          0.1F,
          OptimizerConfig::Kind::kAdam};
}

/// Every call makes the same one.
Subject dense_subject(const WorkerJob& job) {
  Random random(1);
  Subject subject =
      job.text("model") == "resnet" ? image_subject(job, random) : text_subject(job, random);
  subject.network->initialize(1);
  return subject;
}

/// With the key `teacher`, the dense network teaches on kernels of that type.
std::function<Variable()> training_loss(const Subject& subject, const WorkerJob& job) {
  if (!job.has("teacher"))
    return [=] { return cross_entropy(subject.logits(), subject.labels, subject.smoothing); };
  const Subject teacher = dense_subject(job);
  pack_as(*teacher.network, Kernels::kDense, {dtype_named(job.text("teacher"))});
  return [=] {
    const Variable logits = subject.logits();
    const Tensor taught = [&] {
      const NoGrad no_grad;
      return teacher.logits().value();
    }();
    return taught_loss(logits, subject.labels, subject.smoothing, {taught, 1, 0.9F});
  };
}

void set_random_masks(Module& network, const WorkerJob& job) {
  Random random(2);
  const BenchSettings settings{.sparsity = std::stod(job.text("sparsity"))};
  for (const Named<Weight>& weight : network.weights()) {
    const bool is_table = weight.name.ends_with("embed_tokens.weight");
    if (!weight.item->pruned_by_default() && !(is_table && job.number("prunes_output") != 0))
      continue;
    const Tensor matrix = as_matrix(weight.item->value());
    weight.item->set_mask(random_bench_mask(matrix.dim(0), matrix.dim(1), settings, random));
  }
}

/// The trainer's step, on a fixed batch. No ADMM round ends, so projections are left out.
std::function<void()> training_step(const Subject& subject, const WorkerJob& job) {
  const std::string& variant = job.text("variant");
  constexpr int64_t kEndless = 1 << 20;
  Module& network = *subject.network;
  const auto optimizer = std::make_shared<Optimizer>(OptimizerConfig{.kind = subject.optimizer},
                                                     network.learned_variables());
  const std::shared_ptr<Schedule> schedule =
      variant == "admm" ? make_schedule(AdmmConfig{}, {.pattern = Pattern::kVector},
                                        {network, *optimizer, kEndless})
                        : std::make_unique<Schedule>(kEndless);
  schedule->begin();
  if (variant == "sparse") compact_weights(network.weights(), *optimizer);
  return [=, weights = network.weights(), loss = training_loss(subject, job)] {
    loss().backward();
    update_weights({.learning_rate = 1e-4, .clip_norm = 1}, weights, *optimizer, *schedule);
  };
}

std::function<void()> prepare_work(const WorkerJob& job) {
  set_thread_count(static_cast<int>(job.number("threads")));
  const Subject subject = dense_subject(job);
  const std::string& variant = job.text("variant");
  if (variant != "dense" && variant != "admm") set_random_masks(*subject.network, job);
  if (job.text("task") == "train") return training_step(subject, job);
  const DType storage = dtype_named(job.text("weights"));
  if (storage == DType::kI8) tune_for_int8(*subject.network, subject.infer);
  pack_as(*subject.network, Kernels::kSparse, {storage});
  return [subject] {
    const NoGrad no_grad;
    subject.infer();
  };
}

}  // namespace
}  // namespace shflbw

int main(int count, char** words) try {
  const shflbw::WorkerJob job({words + 1, words + count});
  std::function<void()> work;
  std::cout << "started\n";
  for (std::string line; std::getline(std::cin, line);) {  // Reading flushes the output.
    if (!work) work = shflbw::prepare_work(job);
    const shflbw::Stopwatch watch;
    work();
    std::cout << watch.seconds() << '\n';
  }
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
