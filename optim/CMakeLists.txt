shflbw_add_folder(optim USES core)
