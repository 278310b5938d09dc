#pragma once

#include <memory>
#include <string>
#include <utility>
#include <vector>

#include <shflbw/layers/parameter.h>
#include <shflbw/layers/weight.h>

namespace shflbw {

template <class T>
struct Named {
  /// PyTorch's dotted path, such as "layer1.0.conv1.weight".
  std::string name;
  T* item = nullptr;
  /// The other paths of a tied parameter.
  std::vector<std::string> aliases;
};

/// A tree of named parameters. A model derives from it and adds its parts in its constructor.
class Module {
 public:
  Module() = default;
  virtual ~Module() = default;
  Module(const Module&) = delete;
  Module& operator=(const Module&) = delete;

  /// Everything that a model file holds, statistics included, in the order of construction. A
  /// tied parameter appears once.
  std::vector<Named<Parameter>> parameters() const;
  /// Those of them that can be pruned.
  std::vector<Named<Weight>> weights() const;
  /// The learned ones, for an optimizer.
  std::vector<std::pair<std::string, Variable>> learned_variables() const;
  int64_t learned_count() const;

  /// Fills each parameter from a seed derived from its name.
  void initialize(uint64_t seed);
  void move_to(Device device);
  Device device() const;

  /// Switches dropout and batch statistics. Modules start in training mode; returning to it
  /// unpacks.
  void set_training(bool training);
  bool is_training() const { return training_; }

  /// Enters evaluation mode and packs every weight, masked or not, with batch norm folded in and
  /// the epilogues fused. Pack again after changing any parameter.
  void pack(Kernels kernels);
  void unpack();

 protected:
  /// Creates and owns a child; `name` may contain dots.
  template <class Child, class... Args>
  Child& add_child(std::string name, Args&&... args) {
    auto child = std::make_unique<Child>(std::forward<Args>(args)...);
    Child& added = *child;
    children_.emplace_back(std::move(name), std::move(child));
    return added;
  }

  template <class Kind>
  Kind& add_parameter(std::string name, std::shared_ptr<Kind> parameter) {
    Kind& added = *parameter;
    parameters_.emplace_back(std::move(name), std::move(parameter));
    return added;
  }
  Parameter& add_parameter(std::string name, Shape shape, Init init,
                           Parameter::Role role = Parameter::Role::kLearned);

  /// Layers that multiply by a Weight pack it here.
  virtual void pack_own_weights(Kernels /*kernels*/) {}

 private:
  std::vector<std::pair<std::string, const Module*>> tree() const;

  std::vector<std::pair<std::string, std::shared_ptr<Parameter>>> parameters_;
  std::vector<std::pair<std::string, std::unique_ptr<Module>>> children_;
  bool training_ = true;
};

}  // namespace shflbw
