#include "support/thread_ranks.h"

#include <algorithm>
#include <barrier>
#include <cstring>
#include <numeric>
#include <span>
#include <thread>

namespace shflbw::test {
namespace {

struct NoticeBoard {
  explicit NoticeBoard(int count) : notes(count), meeting(count) {}

  std::vector<std::string> notes;
  std::barrier<> meeting;
};

/// Every collective is a gather on the board, of which a team reads its members' notes. So teams
/// must make their calls in step with each other.
class ThreadRanks final : public Ranks {
 public:
  ThreadRanks(NoticeBoard& board, int rank, std::vector<int> places)
      : Ranks(rank, static_cast<int>(places.size())), board_(board), places_(std::move(places)) {}

  std::vector<std::string> gather(const std::string& own) override {
    board_.notes[places_[rank()]] = own;
    board_.meeting.arrive_and_wait();
    std::vector<std::string> notes(size());
    for (int i = 0; i < size(); ++i) notes[i] = board_.notes[places_[i]];
    board_.meeting.arrive_and_wait();
    return notes;
  }

  void barrier() override { gather(""); }

  std::vector<double> sum(std::vector<double> values) override {
    sum_in_place(std::span(values));
    return values;
  }

  void broadcast(const Tensor& tensor, int root) override {
    auto* bytes = static_cast<char*>(tensor.raw());
    std::ranges::copy(gather({bytes, bytes + tensor.bytes()}).at(root), bytes);
  }

  void start_sum(const Tensor& tensor) override {
    sum_in_place(std::span(tensor.data(), tensor.size()));
  }
  void finish_sums() override {}

  std::unique_ptr<Ranks> split(int team) override {
    const std::vector<std::string> teams = gather(std::to_string(team));
    std::vector<int> places;
    for (int i = 0; i < size(); ++i) {
      if (teams[i] == teams[rank()]) places.push_back(places_[i]);
    }
    const auto own = static_cast<int>(std::ranges::find(places, places_[rank()]) - places.begin());
    return std::make_unique<ThreadRanks>(board_, own, places);
  }

 private:
  template <class T>
  void sum_in_place(std::span<T> values) {
    const auto notes = gather({reinterpret_cast<char*>(values.data()), values.size_bytes()});
    std::ranges::fill(values, T{0});
    std::vector<T> terms(values.size());
    for (const std::string& note : notes) {
      note.copy(reinterpret_cast<char*>(terms.data()), values.size_bytes());
      std::ranges::transform(values, terms, values.begin(), std::plus());
    }
  }

  NoticeBoard& board_;
  std::vector<int> places_;
};

}  // namespace

void on_thread_ranks(int count, const std::function<void(Ranks& ranks)>& body) {
  NoticeBoard board(count);
  std::vector<int> places(count);
  std::iota(places.begin(), places.end(), 0);
  std::vector<std::jthread> threads(count);
  for (int rank = 0; rank < count; ++rank) {
    threads[rank] = std::jthread([&, rank] {
      set_thread_count(1);
      ThreadRanks ranks(board, rank, places);
      body(ranks);
    });
  }
}

}  // namespace shflbw::test
