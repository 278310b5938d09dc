shflbw_add_folder(models USES layers)
