shflbw_add_folder(layers USES core)
