shflbw_add_folder(prune USES core layers optim VENDORS Eigen3::Eigen)
