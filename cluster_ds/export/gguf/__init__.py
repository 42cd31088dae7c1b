"""`format=gguf`: a file for llama.cpp, written by its own tools, and a Modelfile for Ollama."""
