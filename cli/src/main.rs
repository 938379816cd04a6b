fn main() -> std::process::ExitCode {
    coopctl::main()
}
