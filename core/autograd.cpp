#include <algorithm>
#include <atomic>
#include <map>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include <shflbw/core/autograd.h>
#include <shflbw/core/check.h>
#include <shflbw/core/gradient_listener.h>
#include <shflbw/core/ops/in_place.h>

namespace shflbw {

struct GraphNode {
  explicit GraphNode(const Tensor& value) : shape(value.shape()), device(value.device()) {}
  GraphNode(const GraphNode&) = delete;
  GraphNode& operator=(const GraphNode&) = delete;

  // Unlinks in a loop: the destructors of a long chain would overflow the stack.
  ~GraphNode() {
    std::vector<std::shared_ptr<GraphNode>> orphans = std::move(inputs);
    while (!orphans.empty()) {
      const std::shared_ptr<GraphNode> node = std::move(orphans.back());
      orphans.pop_back();
      if (node.use_count() != 1) continue;
      for (auto& input : node->inputs) orphans.push_back(std::move(input));
    }
  }

  /// Makes `grad` safe to write: an op may have passed one tensor to several inputs.
  const Tensor& owned_grad() {
    if (!is_leaf && !grad.is_sole_owner()) grad = grad.clone();
    return grad;
  }

  static inline std::atomic<uint64_t> created{0};

  /// Inputs are older than their results, so falling age is a topological order.
  uint64_t age = ++created;
  Shape shape;
  Device device;
  bool is_leaf = false;
  Tensor grad;
  std::vector<std::shared_ptr<GraphNode>> inputs;
  BackwardFunction backward;
};

namespace {

thread_local bool recording = true;
thread_local const GradientListener::Callback* gradient_listener = nullptr;

using LeafUses = std::unordered_map<const GraphNode*, int>;

/// How often each leaf is an input to the ops that `root` was computed by.
LeafUses count_leaf_uses(const GraphNode& root) {
  LeafUses uses;
  std::unordered_set<const GraphNode*> seen;
  for (std::vector<const GraphNode*> open = {&root}; !open.empty();) {
    const GraphNode* node = open.back();
    open.pop_back();
    for (const auto& input : node->inputs) {
      if (!input) continue;
      if (input->is_leaf) {
        ++uses[input.get()];
      } else if (seen.insert(input.get()).second) {
        open.push_back(input.get());
      }
    }
  }
  return uses;
}

void report_complete_leaves(const GraphNode& finished, LeafUses& uses_left) {
  for (const auto& input : finished.inputs) {
    if (input && input->is_leaf && --uses_left[input.get()] == 0 && input->grad.defined()) {
      (*gradient_listener)(input->grad);
    }
  }
}

}  // namespace

GradientListener::GradientListener(Callback on_complete) : on_complete_(std::move(on_complete)) {
  gradient_listener = &on_complete_;
}

GradientListener::~GradientListener() {
  gradient_listener = nullptr;
}

void ensure_gradient(const Variable& leaf) {
  if (leaf.grad().defined()) return;
  const auto add_zeros = [&](const Tensor& /*grad*/, InputGradients& inputs) {
    inputs.add(0, Tensor::zeros_like(leaf.value()));
  };
  Variable::record(Tensor::empty({}, leaf.device()), {&leaf}, add_zeros).backward();
}

NoGrad::NoGrad() : was_recording_(recording) {
  recording = false;
}

NoGrad::~NoGrad() {
  recording = was_recording_;
}

Variable Variable::leaf(Tensor value) {
  Variable variable(std::move(value));
  variable.node_ = std::make_shared<GraphNode>(variable.value_);
  variable.node_->is_leaf = true;
  return variable;
}

Variable Variable::record(Tensor result, std::initializer_list<const Variable*> inputs,
                          BackwardFunction backward) {
  Variable variable(std::move(result));
  if (std::ranges::none_of(inputs, &Variable::wants_grad)) return variable;
  variable.node_ = std::make_shared<GraphNode>(variable.value_);
  variable.node_->backward = std::move(backward);
  for (const Variable* input : inputs) variable.node_->inputs.push_back(input->node_);
  return variable;
}

bool Variable::wants_grad() const {
  return recording && node_ != nullptr;
}

Tensor Variable::grad() const {
  return node_ ? node_->grad : Tensor();
}

void Variable::clear_grad() const {
  if (node_) node_->grad = {};
}

void Variable::backward(float scale) const {
  require(node_ != nullptr, "backward() needs a value computed from a leaf, outside NoGrad");
  require(value_.size() == 1, "backward() needs a scalar, found shape {}", shape());
  const NoGrad no_grad;
  node_->grad = Tensor::empty_like(value_);
  fill(node_->grad, scale);
  LeafUses uses_left = gradient_listener != nullptr ? count_leaf_uses(*node_) : LeafUses();

  std::map<uint64_t, std::shared_ptr<GraphNode>, std::greater<>> pending = {{node_->age, node_}};
  while (!pending.empty()) {
    const std::shared_ptr<GraphNode> node = std::move(pending.extract(pending.begin()).mapped());
    if (node->is_leaf) continue;
    require(node->backward != nullptr, "backward() has already run through this graph");
    if (node->grad.defined()) {
      InputGradients gradients(*node);
      node->backward(node->grad, gradients);
    }
    if (gradient_listener != nullptr) report_complete_leaves(*node, uses_left);
    for (auto& input : node->inputs) {
      if (input) pending.emplace(input->age, input);
    }
    node->inputs.clear();
    node->backward = nullptr;
    node->grad = {};
  }
}

bool InputGradients::wanted(int input) const {
  return node_.inputs.at(input) != nullptr;
}

void InputGradients::add(int input, Tensor gradient) {
  if (!wanted(input)) return;
  GraphNode& target = *node_.inputs[input];
  require(gradient.shape() == target.shape, "a gradient of shape {} reached a value of shape {}",
          gradient.shape(), target.shape);
  if (!target.grad.defined()) {
    // A leaf's gradient is clipped and masked in place, so it shares memory with nothing.
    const bool must_copy = target.is_leaf && !gradient.is_sole_owner();
    target.grad = must_copy ? gradient.clone() : std::move(gradient);
  } else if (!target.is_leaf && gradient.is_sole_owner()) {
    add_scaled(gradient, target.grad);
    target.grad = std::move(gradient);
  } else {
    add_scaled(target.owned_grad(), gradient);
  }
}

InputGradients::Buffer InputGradients::buffer(int input) {
  require(wanted(input), "input {} wants no gradient", input);
  GraphNode& target = *node_.inputs[input];
  if (target.grad.defined()) return {target.owned_grad(), true};
  target.grad = Tensor::empty(target.shape, target.device);
  return {target.grad, false};
}

}  // namespace shflbw
