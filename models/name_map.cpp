#include <algorithm>
#include <array>

#include <shflbw/core/check.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/core/io/stored_tensor.h>
#include <shflbw/models/name_map.h>

namespace shflbw {
namespace {

/// Names are matched with a dot at each end, so that a rule covers whole components.
struct Renaming {
  std::string_view theirs;
  std::string_view ours;
  /// The rule holds only for names that start so.
  std::string_view scope = ".";
};

/// DataParallel, and the attributes under which Lightning modules and Marian keep the network.
constexpr std::array<std::string_view, 3> kWrappers = {".module.", ".model.", ".net."};

constexpr auto kRenamings = std::to_array<Renaming>({
    // CIFAR ResNets
    {".linear.", ".fc.", ".linear."},
    {".shortcut.", ".downsample."},
    // Older fairseq
    {".layer_norms.0.", ".self_attn_layer_norm."},
    {".layer_norms.1.", ".final_layer_norm.", ".encoder."},
    {".layer_norms.1.", ".encoder_attn_layer_norm.", ".decoder."},
    {".layer_norms.2.", ".final_layer_norm."},
    {".embed_out.", ".output_projection.weight."},
    // NVIDIA's Transformer
    {".maybe_ln1.", ".self_attn_layer_norm."},
    {".maybe_ln2.", ".final_layer_norm."},
    {"layer_norm.ln.", "layer_norm."},
    {".in_proj_weight_q.", ".q_proj.weight."},
    {".in_proj_weight_k.", ".k_proj.weight."},
    {".in_proj_weight_v.", ".v_proj.weight."},
    {".in_proj_bias_q.", ".q_proj.bias."},
    {".in_proj_bias_k.", ".k_proj.bias."},
    {".in_proj_bias_v.", ".v_proj.bias."},
    // Marian
    {".shared.", ".encoder.embed_tokens.", ".shared."},
    {".lm_head.", ".decoder.output_projection."},
    {".final_logits_bias.", ".decoder.output_projection.bias."},
});

/// Counters, version marks and sine tables.
constexpr std::array<std::string_view, 5> kUnusedSuffixes = {
    ".num_batches_tracked", "encoder.version", "decoder.version", ".embed_positions._float_tensor",
    ".embed_positions.weights"};

bool replace_once(std::string& name, std::string_view from, std::string_view to) {
  const size_t at = name.find(from);
  if (at != std::string::npos) name.replace(at, from.size(), to);
  return at != std::string::npos;
}

std::string model_name(const std::string& theirs) {
  std::string name = '.' + theirs + '.';
  // torch.compile can wrap a module at any depth.
  while (replace_once(name, "._orig_mod.", ".")) {
  }
  const auto starts_name = [&](std::string_view wrapper) { return name.starts_with(wrapper); };
  while (std::ranges::any_of(kWrappers, starts_name)) name.erase(0, name.find('.', 1));
  for (const Renaming& rule : kRenamings) {
    if (name.starts_with(rule.scope)) replace_once(name, rule.theirs, rule.ours);
  }
  return name.size() > 2 ? name.substr(1, name.size() - 2) : theirs;
}

OriginTensor map_tensor(const std::string& theirs, const Shape& shape) {
  const std::string name = model_name(theirs);
  OriginTensor mapped{theirs, shape, {name}, shape};
  const bool is_stacked = name.ends_with(".in_proj_weight") || name.ends_with(".in_proj_bias");
  if (is_stacked && !shape.empty() && shape[0] % 3 == 0) {
    mapped.parts = {name, name, name};
    replace_once(mapped.parts[0], "in_proj_", "q_proj.");
    replace_once(mapped.parts[1], "in_proj_", "k_proj.");
    replace_once(mapped.parts[2], "in_proj_", "v_proj.");
    mapped.part_shape[0] /= 3;
  } else if (theirs.ends_with("final_logits_bias")) {
    mapped.part_shape = {element_count(shape)};
  }
  return mapped;
}

Origin map_tensors(const TensorMap& theirs) {
  // fairseq has the same name for learned positions, which must not be dropped in silence.
  const bool is_marian = std::ranges::any_of(theirs, [](const auto& entry) {
    return entry.first.ends_with("final_logits_bias") || entry.first.ends_with("shared.weight");
  });
  Origin origin;
  for (const auto& entry : theirs) {
    const auto ends_name = [&](std::string_view suffix) { return entry.first.ends_with(suffix); };
    if (std::ranges::any_of(kUnusedSuffixes, ends_name) ||
        (is_marian && ends_name(".embed_positions.weight"))) {
      origin.unused.insert(entry);
    } else {
      origin.tensors.push_back(map_tensor(entry.first, entry.second.shape()));
    }
  }
  return origin;
}

/// Two names may become one only if they hold the same values, as Marian's embeddings do.
void check_merged_names(const TensorMap& theirs, const Origin& origin) {
  std::map<std::string, std::string> sources;
  for (const OriginTensor& tensor : origin.tensors) {
    for (const std::string& part : tensor.parts) {
      const std::string& first = sources.emplace(part, tensor.name).first->second;
      if (!same_contents(theirs.at(first), theirs.at(tensor.name))) {
        fail_input("'{}' and '{}' both stand for '{}', but differ", first, tensor.name, part);
      }
    }
  }
}

/// Row groups cannot survive a split, so only a tensor that stays whole keeps its mask.
void carry_masks_and_ties(const WeightFile& theirs, const Origin& origin, WeightFile& ours) {
  std::map<std::string, std::string> first_names;
  for (const OriginTensor& tensor : origin.tensors) {
    if (tensor.part_shape != tensor.shape) continue;
    const auto alias = theirs.aliases.find(tensor.name);
    const std::string& stored = alias == theirs.aliases.end() ? tensor.name : alias->second;
    const std::string& name = tensor.parts.front();
    const std::string& first = first_names.emplace(stored, name).first->second;
    if (first != name && ours.tensors.contains(first) && !ours.masks.contains(name)) {
      ours.tensors.erase(name);
      ours.aliases[name] = first;
    } else if (theirs.masks.contains(stored) && ours.tensors.contains(name)) {
      ours.masks[name] = theirs.masks.at(stored);
    }
  }
}

}  // namespace

WeightFile with_model_names(WeightFile file) {
  if (origin_of(file)) return file;
  TensorMap theirs = file.tensors;
  for (const auto& [alias, name] : file.aliases) theirs[alias] = file.tensors.at(name);
  const Origin origin = map_tensors(theirs);
  check_merged_names(theirs, origin);

  WeightFile renamed{.tensors = from_origin_names(theirs, origin),
                     .metadata = std::move(file.metadata),
                     .assets = std::move(file.assets)};
  carry_masks_and_ties(file, origin, renamed);
  set_origin(renamed, origin);
  return renamed;
}

}  // namespace shflbw
