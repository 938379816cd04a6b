fn main() -> std::process::ExitCode {
    coopsim::main()
}
