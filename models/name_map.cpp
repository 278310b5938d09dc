#include <algorithm>
#include <array>
#include <tuple>

#include <shflbw/core/check.h>
#include <shflbw/core/io/origin.h>
#include <shflbw/core/io/stored_tensor.h>
#include <shflbw/core/io/weight_parts.h>
#include <shflbw/core/text/near_names.h>
#include <shflbw/models/name_map.h>
#include <shflbw/models/resnet_names.h>

namespace shflbw {
namespace {

/// Names are matched with a dot at each end, so that a rule covers whole components.
struct Renaming {
  std::string_view theirs;
  std::string_view ours;
  /// The rule holds only for names that start so.
  std::string_view scope = ".";
};

constexpr auto kRenamings = std::to_array<Renaming>({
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
constexpr auto kUnusedSuffixes = std::to_array<std::string_view>(
    {".num_batches_tracked", "encoder.version", "decoder.version", ".embed_positions._float_tensor",
     ".embed_positions.weights", ".embed_positions.positions_buffer"});

/// What is set aside travels in the header of each file, for the export, unless it is more than
/// this.
constexpr int64_t kMostBytesSetAside = 4 << 20;

bool replace_once(std::string& name, std::string_view from, std::string_view to) {
  const size_t at = name.find(from);
  if (at != std::string::npos) name.replace(at, from.size(), to);
  return at != std::string::npos;
}

/// torch.compile can wrap a module at any depth.
std::string uncompiled_name(const std::string& theirs) {
  std::string name = '.' + theirs;
  while (replace_once(name, "._orig_mod.", ".")) {
  }
  return name.substr(1);
}

/// The length of the whole components that both start with, the last dot included.
size_t shared_prefix_length(const std::string& a, const std::string& b) {
  const auto equal = static_cast<size_t>(std::ranges::mismatch(a, b).in1 - a.begin());
  return std::string_view(a).substr(0, equal).rfind('.') + 1;
}

/// Where a file has a network.
struct NetworkPlace {
  std::string prefix;
  bool is_resnet = false;
};

/// The live weights first, then the others.
std::vector<NetworkPlace> find_networks(const ShapeMap& shapes) {
  std::vector<NetworkPlace> places;
  for (const std::string& prefix : resnet_prefixes(shapes)) places.push_back({prefix, true});
  for (const auto& [name, shape] : shapes) {
    for (const std::string_view mark :
         {".decoder.layers.0.encoder_attn.out_proj.weight", ".decoder.att_rnn.rnn.weight_hh_l0"}) {
      if (('.' + name).ends_with(mark)) {
        places.push_back({name.substr(0, name.size() + 1 - mark.size())});
      }
    }
  }
  std::ranges::stable_sort(places, {}, [](const NetworkPlace& place) {
    return std::tuple(names_an_average(place.prefix), place.prefix.size());
  });
  return places;
}

/// Removes the tensors of every network but the first.
void drop_other_networks(const std::vector<NetworkPlace>& places, ShapeMap& shapes,
                         std::vector<std::string>& notes) {
  const std::string& taken = places.front().prefix;
  std::vector<std::string> others;
  for (const NetworkPlace& place : places) {
    const size_t end = place.prefix.find('.', shared_prefix_length(place.prefix, taken));
    if (end == std::string::npos) continue;
    const std::string part = place.prefix.substr(0, end + 1);
    if (std::erase_if(shapes, [&](const auto& entry) { return entry.first.starts_with(part); }) >
        0) {
      others.push_back(part.substr(0, end));
    }
  }
  if (!others.empty()) notes.push_back(other_parts_note(taken.substr(0, taken.rfind('.')), others));
}

/// Marian keeps its output layer beside the module that holds the rest, so a name loses as much of
/// `prefix` as it has. A vector that lies outside the model is left out; a matrix may be a layer
/// that we lack, and stays for load_state to report.
std::map<std::string, std::string> seq2seq_names(const ShapeMap& shapes,
                                                 const std::string& prefix) {
  std::map<std::string, std::string> names;
  for (const auto& [theirs, shape] : shapes) {
    std::string name = '.' + theirs.substr(shared_prefix_length(theirs, prefix)) + '.';
    for (const Renaming& rule : kRenamings) {
      if (name.starts_with(rule.scope)) replace_once(name, rule.theirs, rule.ours);
    }
    if (name.starts_with(".encoder.") || name.starts_with(".decoder.") ||
        (shape.size() > 1 && !names_an_average(theirs))) {
      names[theirs] = name.substr(1, name.size() - 2);
    }
  }
  return names;
}

OriginTensor map_tensor(const std::string& theirs, const std::string& name, const Shape& shape) {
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

/// Removes from `theirs` what the record does not keep.
void set_aside(const std::vector<std::string>& names, TensorMap& theirs, Origin& origin,
               std::vector<std::string>& notes) {
  if (names.empty()) return;
  int64_t bytes = 0;
  for (const std::string& name : names) bytes += theirs.at(name).bytes();
  const bool keeps = bytes <= kMostBytesSetAside;
  for (const std::string& name : names) {
    if (keeps) origin.unused[name] = theirs.at(name);
    theirs.erase(name);
  }
  notes.push_back(fmt::format("set aside {}, which the network does not use{}", some_of(names, 6),
                              keeps ? "" : " and an export will lack"));
}

Origin map_tensors(TensorMap& theirs, std::vector<std::string>& notes) {
  ShapeMap shapes;
  for (const auto& [name, tensor] : theirs) shapes[uncompiled_name(name)] = tensor.shape();
  const std::vector<NetworkPlace> places = find_networks(shapes);
  if (places.empty()) {
    fail_input(
        "these are not the weights of a ResNet, a Transformer or GNMT (the first tensor is '{}'); "
        "'shflbw prune' without --data cuts the weights of any model",
        theirs.empty() ? "" : theirs.begin()->first);
  }
  drop_other_networks(places, shapes, notes);
  std::erase_if(theirs,
                [&](const auto& entry) { return !shapes.contains(uncompiled_name(entry.first)); });
  const auto& [prefix, is_resnet] = places.front();
  const std::map<std::string, std::string> names =
      is_resnet ? resnet_names(shapes, prefix, notes) : seq2seq_names(shapes, prefix);

  // fairseq has the same name for learned positions, which must not be dropped in silence.
  const bool is_marian = std::ranges::any_of(theirs, [](const auto& entry) {
    return entry.first.ends_with("final_logits_bias") || entry.first.ends_with("shared.weight");
  });
  Origin origin;
  std::vector<std::string> foreign;
  for (const auto& entry : theirs) {
    const auto ends_name = [&](std::string_view suffix) { return entry.first.ends_with(suffix); };
    const auto name = names.find(uncompiled_name(entry.first));
    if (std::ranges::any_of(kUnusedSuffixes, ends_name) ||
        (is_marian && ends_name(".embed_positions.weight"))) {
      origin.unused.insert(entry);
    } else if (name == names.end()) {
      foreign.push_back(entry.first);
    } else {
      origin.tensors.push_back(map_tensor(entry.first, name->second, entry.second.shape()));
    }
  }
  set_aside(foreign, theirs, origin, notes);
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
  const Origin origin = map_tensors(theirs, file.notes);
  check_merged_names(theirs, origin);

  WeightFile renamed{.tensors = from_origin_names(theirs, origin),
                     .metadata = std::move(file.metadata),
                     .assets = std::move(file.assets),
                     .notes = std::move(file.notes)};
  carry_masks_and_ties(file, origin, renamed);
  set_origin(renamed, origin);
  return renamed;
}

}  // namespace shflbw
