#include <ostream>

#include <shflbw/app/commands/weight_output.h>
#include <shflbw/core/check.h>
#include <shflbw/core/io/file.h>
#include <shflbw/core/text/format.h>
#include <shflbw/tasks/import/foreign_weights.h>

namespace shflbw {
namespace {

namespace fs = std::filesystem;

bool has_pytorch_suffix(const fs::path& path) {
  const fs::path suffix = path.extension();
  return suffix == ".pt" || suffix == ".pth" || suffix == ".th" || suffix == ".bin" ||
         suffix == ".ckpt";
}

/// The path may be that of a model's folder.
fs::path weights_at(const fs::path& path) {
  std::error_code error;
  return fs::is_directory(path, error) ? path / "model.safetensors" : path;
}

}  // namespace

void WeightOutput::declare(Options& options) {
  options
      .add("-o,--out", path_,
           "The .safetensors file to write, or a folder for a dense model that came from one")
      .required();
  options.add("--format", format_, "dense writes ordinary tensors that hold zeros, for PyTorch")
      .choices({"sparse", "dense"});
  options.add("--dtype", dtype_, "The type of the stored values; by default each tensor's own")
      .choices({"f32", "f16", "bf16", "int8"});
}

void WeightOutput::check(const fs::path& input) const {
  if (dtype_ == "int8" && format_ == "dense") {
    fail_input(
        "PyTorch cannot load int8 weights with their scales; leave out --format dense, or give "
        "--dtype f16");
  }
  check_spares(input);
}

void WeightOutput::check_spares(const fs::path& input) const {
  std::error_code error;
  bool replaces = fs::equivalent(input, path_, error) ||
                  fs::equivalent(weights_at(input), weights_at(path_), error);
  // Of the files in a folder of input, only an earlier output may go.
  const bool is_shard = path_.stem().string().find("-of-") != std::string::npos;
  if (fs::is_directory(input, error) && fs::is_regular_file(path_, error) &&
      (path_.extension() != ".safetensors" || is_shard)) {
    const fs::path folder = fs::absolute(path_, error).parent_path();
    const fs::path inside = fs::relative(folder, input, error);
    replaces |= !inside.empty() && *inside.begin() != "..";
  }
  if (replaces)
    fail_input("{}: the output would replace the input; give -o another name", path_.string());
}

bool WeightOutput::is_folder_for(const WeightFile& file) const {
  return format_ == "dense" && came_from_folder(file) && path_.extension() != ".safetensors" &&
         !has_pytorch_suffix(path_);
}

void WeightOutput::check_writable(const WeightFile& file) const {
  const fs::path target = is_folder_for(file) ? path_ / "model.safetensors" : path_;
  std::error_code error;
  if (fs::is_directory(target, error)) {
    fail_input("{} is a folder; give -o the name of a file, such as {}", target.string(),
               (target / "sparse.safetensors").string());
  }
  // The reader of a pipe would take its closing for the end.
  if (fs::is_other(target, error)) return;
  const AtomicWriter never_committed(target);
}

WriteOptions WeightOutput::options() const {
  return {format_ == "dense" ? WeightFormat::kDense : WeightFormat::kSparse,
          dtype_.empty() ? std::nullopt : std::optional(dtype_named(dtype_))};
}

std::string WeightOutput::write(const WeightFile& file, const Console& console,
                                Json& result) const {
  if (is_folder_for(file)) {
    write_model_folder(path_, file, options(), console.err);
  } else {
    write_weight_file(path_, file, options());
    if (format_ == "dense" && !path_.has_extension() && fs::is_regular_file(path_)) {
      console.err << "warning: " << path_.string()
                  << " is a safetensors file; only a model from a folder is written as a folder\n";
    }
  }
  if (has_pytorch_suffix(path_)) {
    console.err << "warning: despite its name, " << path_.string()
                << " is a safetensors file; read it with safetensors.torch.load_file\n";
  }
  result.set("output", path_.string()).set("format", format_).set("bytes", bytes());
  return fmt::format("Wrote {} ({} format, {})\n", path_.string(), format_, format_bytes(bytes()));
}

fs::path WeightOutput::work_file() const {
  std::error_code error;
  if (fs::is_other(path_, error)) return {};
  const fs::path whole = fs::absolute(path_).lexically_normal();
  return (whole.has_filename() ? whole : whole.parent_path()).string() + ".work";
}

int64_t WeightOutput::bytes() const {
  const fs::path written = weights_at(path_);
  return static_cast<int64_t>(fs::is_regular_file(written) ? fs::file_size(written) : 0);
}

}  // namespace shflbw
