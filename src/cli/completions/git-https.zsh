#compdef git-https
#description switch on and check the git-remote-https helper

_git-https() {
  local choices folder_flags operand
  if ((CURRENT == 2)); then
    local -a subcommands=(
    # Generated from src/cli/definition.rs
    "setup:Switch the helper on for your account, with retries and resume"
    "enable:Switch the helper on for your account, and change no setting"
    "disable:Go back to git's own helper, and undo 'setup'"
    "env:Print code that switches the helper on for one shell or CI job"
    "run:Run one command with this helper"
    "stock:Run one command with git's own helper"
    "status:Show which helper git uses, and this helper's own settings"
    "doctor:Connect step by step, and say what fails"
    "clean:Remove cached clones and cut fetches, and end the background process"
    "completions:Print a completion script"
    "help:Print this list, or the help for one command"
    "version:Print the version"
    # End of the generated part
    )
    _describe command subcommands
    return
  fi
  case $words[2] in
    # Generated from src/cli/definition.rs
    setup) choices='--dir --system --dry-run --persist --cache --push-parts' folder_flags='--dir' ;;
    enable) choices='--dir' folder_flags='--dir' ;;
    disable) choices='--dir --system' folder_flags='--dir' ;;
    env) choices='bash zsh fish powershell cmd' ;;
    run) choices='' operand=command ;;
    stock) choices='' operand=command ;;
    status) choices='--json --check' operand=remote ;;
    doctor) choices='--json' operand=remote ;;
    clean) choices='' ;;
    completions) choices='bash zsh fish' ;;
    help) choices='' ;;
    version) choices='' ;;
    # End of the generated part
  esac
  if [[ " $folder_flags " == *" $words[CURRENT-1] "* ]]; then
    _directories
  elif [[ $operand == command ]]; then
    shift 2 words
    ((CURRENT -= 2))
    _normal
  elif [[ $operand == remote ]]; then
    compadd -- ${=choices} ${(f)"$(git remote 2>/dev/null)"}
  elif [[ $choices == -* ]]; then
    compadd -- ${=choices}
  else
    compadd ${=choices}
  fi
}

# Zsh loads this file amid a completion; a profile reads it beforehand.
if ((${+CURRENT})); then _git-https; else compdef _git-https git-https; fi
