fn main() -> std::process::ExitCode {
    coopcached::main()
}
