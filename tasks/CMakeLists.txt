shflbw_add_folder(tasks USES prune models data VENDORS vendor::yaml)
