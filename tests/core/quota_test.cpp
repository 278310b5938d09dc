#include <gtest/gtest.h>

#include <shflbw/core/cpu/quota.h>

#include "support/files.h"

namespace shflbw::cpu {
namespace {

/// A made-up /proc and /sys.
class CpuQuota : public ::testing::Test {
 protected:
  void mount(const std::string& top, const std::string& folder, const std::string& kind) {
    mounts_ += "35 24 0:30 " + top + " " + folder + " rw,nosuid shared:9 - " + kind + "\n";
    root.write("proc/self/mountinfo", mounts_);
  }
  std::optional<double> quota() const { return cpu_quota(root.path()); }

  test::TempDir root;

 private:
  std::string mounts_ = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n";
};

TEST_F(CpuQuota, IsAbsentWithoutControlGroups) {
  EXPECT_EQ(quota(), std::nullopt);
}

TEST_F(CpuQuota, Version2InAContainer) {
  mount("/", "/sys/fs/cgroup", "cgroup2 cgroup rw");
  root.write("proc/self/cgroup", "0::/\n");
  root.write("sys/fs/cgroup/cpu.max", "250000 100000\n");
  EXPECT_EQ(quota(), 2.5);
  for (const char* unlimited : {"max 100000\n", "", "100 0\n", "nonsense"}) {
    root.write("sys/fs/cgroup/cpu.max", unlimited);
    EXPECT_EQ(quota(), std::nullopt) << unlimited;
  }
}

TEST_F(CpuQuota, Version2TakesTheLeastOfItsAncestors) {
  mount("/", "/sys/fs/my\\040groups", "cgroup2 cgroup2 rw,nsdelegate");
  root.write("proc/self/cgroup", "0::/pods/pod:1/job\n");
  root.write("sys/fs/my groups/pods/cpu.max", "800000 100000\n");
  root.write("sys/fs/my groups/pods/pod:1/cpu.max", "150000 50000\n");
  root.write("sys/fs/my groups/pods/pod:1/job/cpu.max", "max 100000\n");
  root.write("sys/fs/my groups/pods/other/cpu.max", "100000 100000\n");
  EXPECT_EQ(quota(), 3);
}

TEST_F(CpuQuota, Version1WhereTheMountShowsOnlyTheContainer) {
  mount("/docker/abc", "/sys/fs/cgroup/cpuset", "cgroup cgroup rw,cpuset");
  mount("/docker/abc", "/sys/fs/cgroup/cpu,cpuacct", "cgroup cgroup rw,cpu,cpuacct");
  mount("/", "/sys/fs/cgroup/unified", "cgroup2 cgroup2 rw");
  root.write("proc/self/cgroup", "5:cpuset:/elsewhere\n4:cpu,cpuacct:/docker/abc\n0::/\n");
  root.write("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us", "100000\n");
  root.write("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "400000\n");
  EXPECT_EQ(quota(), 4);
  root.write("proc/self/cgroup", "4:cpu,cpuacct:/docker/other\n");
  EXPECT_EQ(quota(), std::nullopt);
  root.write("proc/self/cgroup", "4:cpu,cpuacct:/docker/abc\n");
  root.write("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "-1\n");
  EXPECT_EQ(quota(), std::nullopt);
}

TEST(FairThreadCount, FollowsTheTighterLimitAndIsNeverZero) {
  EXPECT_EQ(fair_thread_count(64, std::nullopt), 64);
  EXPECT_EQ(fair_thread_count(64, 4), 4);
  EXPECT_EQ(fair_thread_count(64, 2.1), 2);
  EXPECT_EQ(fair_thread_count(64, 1.9), 2);
  EXPECT_EQ(fair_thread_count(64, 0.1), 1);
  EXPECT_EQ(fair_thread_count(2, 16), 2);
  EXPECT_EQ(fair_thread_count(64, 8, 4), 2);
  EXPECT_EQ(fair_thread_count(2, std::nullopt, 4), 1);
}

}  // namespace
}  // namespace shflbw::cpu
