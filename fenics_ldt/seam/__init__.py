"""All that methods know of a model: `Model`, its `Point`, and its optional abilities."""
