"""HDF5 files, restart folders and exports."""
