#include <map>

#include <shflbw/core/random.h>
#include <shflbw/layers/module.h>

namespace shflbw {

// Depth first, each module with the prefix of its names.
std::vector<std::pair<std::string, const Module*>> Module::tree() const {
  std::vector<std::pair<std::string, const Module*>> modules = {{"", this}};
  for (const auto& [name, child] : children_) {
    for (const auto& [prefix, module] : child->tree()) {
      modules.emplace_back(std::string(name).append(".").append(prefix), module);
    }
  }
  return modules;
}

std::vector<Named<Parameter>> Module::parameters() const {
  std::vector<Named<Parameter>> named;
  std::map<const Parameter*, size_t> places;
  for (const auto& [prefix, module] : tree()) {
    for (const auto& [name, parameter] : module->parameters_) {
      const auto [place, is_new] = places.emplace(parameter.get(), named.size());
      if (is_new) {
        named.push_back({prefix + name, parameter.get()});
      } else {
        named[place->second].aliases.push_back(prefix + name);
      }
    }
  }
  return named;
}

std::vector<Named<Weight>> Module::weights() const {
  std::vector<Named<Weight>> named;
  for (auto& [name, parameter, aliases] : parameters()) {
    if (auto* weight = dynamic_cast<Weight*>(parameter)) {
      named.push_back({std::move(name), weight, std::move(aliases)});
    }
  }
  return named;
}

std::vector<std::pair<std::string, Variable>> Module::learned_variables() const {
  std::vector<std::pair<std::string, Variable>> variables;
  for (const auto& named : parameters()) {
    if (named.item->is_learned())
      variables.emplace_back(named.name, named.item->learned_variable());
  }
  return variables;
}

int64_t Module::learned_count() const {
  int64_t count = 0;
  for (const auto& named : parameters()) {
    if (named.item->is_learned()) count += named.item->value().size();
  }
  return count;
}

void Module::initialize(uint64_t seed) {
  for (const auto& named : parameters()) named.item->initialize(derive_seed(seed, named.name));
}

void Module::move_to(Device device) {
  for (const auto& named : parameters()) named.item->move_to(device);
}

Device Module::device() const {
  const auto all = parameters();
  return all.empty() ? Device::kCpu : all.front().item->value().device();
}

void Module::set_training(bool training) {
  if (training && !training_) unpack();
  training_ = training;
  for (const auto& [name, child] : children_) child->set_training(training);
}

void Module::pack(Kernels kernels) {
  const NoGrad no_grad;
  training_ = false;
  pack_own_weights(kernels);
  for (const auto& [name, child] : children_) child->pack(kernels);
}

void Module::unpack() {
  for (const auto& named : weights()) named.item->unpack();
}

Parameter& Module::add_parameter(std::string name, Shape shape, Init init, Parameter::Role role) {
  return add_parameter(std::move(name), std::make_shared<Parameter>(std::move(shape), init, role));
}

}  // namespace shflbw
