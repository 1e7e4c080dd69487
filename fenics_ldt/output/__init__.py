"""Result files and exports."""
