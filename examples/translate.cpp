// translate MODEL SENTENCE...

#include <iostream>

#include <shflbw/api/model_file.h>

int main(int argc, char** argv) try {
  if (argc < 3) throw shflbw::InputError("usage: translate MODEL SENTENCE...");
  shflbw::TranslationModel model(argv[1]);
  for (const std::string& line : model.translate({argv + 2, argv + argc}))
    std::cout << line << '\n';
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
