#include <algorithm>
#include <unordered_set>
#include <utility>

#include <shflbw/core/gradient_listener.h>
#include <shflbw/core/ops/in_place.h>
#include <shflbw/train/loop/gradient_exchange.h>

namespace shflbw {
namespace {

/// A tensor of this size is worth a message of its own, which saves copying it.
constexpr int64_t kBucketBytes = 1 << 20;

/// A leaf's gradient, or a statistic's value, as a vector.
Tensor payload_of(const Variable& member) {
  return (member.grad().defined() ? member.grad() : member.value()).reshape({-1});
}

/// Calls copy(payload, its place in `flat`) for each member.
template <class Copy>
void for_each_slot(const std::vector<Variable>& members, const Tensor& flat, Copy copy) {
  int64_t start = 0;
  for (const Variable& member : members) {
    const Tensor payload = payload_of(member);
    copy(payload, flat.slice(start, start + payload.size()));
    start += payload.size();
  }
}

void unpack_bucket(const std::vector<Variable>& members, const Tensor& flat) {
  if (members.size() < 2) return;
  for_each_slot(members, flat, [](const Tensor& own, const Tensor& slot) { own.copy_from(slot); });
}

}  // namespace

GradientExchange::GradientExchange(const Module& network, Ranks& ranks) : ranks_(ranks) {
  // Layers are built in about the order that they run, so the last one's gradients come first.
  std::vector<Named<Parameter>> parameters = network.parameters();
  std::ranges::reverse(parameters);
  Bucket open;
  int64_t open_bytes = 0;
  for (const Named<Parameter>& parameter : parameters) {
    const Variable& variable = parameter.item->learned_variable();
    if (!parameter.item->is_learned()) {
      statistics_.members.push_back(variable);
    } else if (variable.value().bytes() >= kBucketBytes) {
      gradients_.push_back({{variable}});
    } else {
      open.members.push_back(variable);
      open_bytes += variable.value().bytes();
    }
    if (open_bytes >= kBucketBytes) {
      gradients_.push_back(std::exchange(open, {}));
      open_bytes = 0;
    }
  }
  if (!open.members.empty()) gradients_.push_back(open);
}

void GradientExchange::send(Bucket& bucket) {
  if (bucket.members.size() == 1) {
    bucket.flat = payload_of(bucket.members.front());
  } else {
    int64_t size = 0;
    for (const Variable& member : bucket.members) size += member.value().size();
    bucket.flat = Tensor::empty({size}, bucket.members.front().device());
    for_each_slot(bucket.members, bucket.flat,
                  [](const Tensor& own, const Tensor& slot) { slot.copy_from(own); });
  }
  ranks_.start_sum(bucket.flat);
}

void GradientExchange::backward(const Variable& loss, float scale) {
  std::unordered_set<const void*> complete;
  const auto is_complete = [&](const Variable& leaf) {
    return complete.contains(leaf.grad().raw());
  };
  const GradientListener listener([&](const Tensor& gradient) {
    complete.insert(gradient.raw());
    while (sent_ < gradients_.size() &&
           std::all_of(gradients_[sent_].members.rbegin(), gradients_[sent_].members.rend(),
                       is_complete)) {
      send(gradients_[sent_++]);
    }
    if (sent_ > 0) ranks_.advance_sums();
  });
  loss.backward(scale);
}

void GradientExchange::finish(float share) {
  std::vector<double> reached;
  for (const Bucket& bucket : gradients_) {
    for (const Variable& leaf : bucket.members) {
      reached.push_back(leaf.grad().defined() ? 1 : 0);
      ensure_gradient(leaf);
    }
  }
  while (sent_ < gradients_.size()) send(gradients_[sent_++]);
  for (const Variable& statistic : statistics_.members) scale(statistic.value(), share);
  if (!statistics_.members.empty()) send(statistics_);
  ranks_.finish_sums();
  sent_ = 0;

  unpack_bucket(statistics_.members, statistics_.flat);
  reached = ranks_.sum(std::move(reached));
  auto ranks_reaching = reached.begin();
  for (Bucket& bucket : gradients_) {
    unpack_bucket(bucket.members, std::exchange(bucket.flat, {}));
    for (const Variable& leaf : bucket.members) {
      // As in a single process, the optimizer passes over a leaf that the loss did not reach.
      if (*ranks_reaching++ == 0) leaf.clear_grad();
    }
  }
}

int64_t exchanged_bytes(const Module& network) {
  int64_t bytes = 0;
  for (const Named<Parameter>& parameter : network.parameters()) {
    bytes += parameter.item->learned_variable().value().bytes();
  }
  return bytes;
}

}  // namespace shflbw
