// classify MODEL IMAGE

#include <iostream>

#include <shflbw/api/model_file.h>

int main(int argc, char** argv) try {
  if (argc != 3) throw shflbw::InputError("usage: classify MODEL IMAGE");
  shflbw::ImageClassifier model(argv[1]);
  for (const auto& [label, name, probability] : model.classify(argv[2], 3)) {
    std::cout << name << '\t' << probability << '\n';
  }
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
