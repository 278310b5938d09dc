shflbw_add_folder(train USES tasks)
