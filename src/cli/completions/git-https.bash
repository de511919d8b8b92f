# shellcheck shell=bash
# Git's own completion calls _git_https for 'git https'; the last line covers 'git-https'.
_git_https() {
  local current=${COMP_WORDS[COMP_CWORD]} at=1 choices=
  while ((at < COMP_CWORD)) && [[ ${COMP_WORDS[at - 1]} != *https ]]; do ((at += 1)); done
  if ((at == COMP_CWORD)); then
    choices='run enable disable env stock status doctor clean completions help version'
  else
    case ${COMP_WORDS[at]} in
      run | stock) ((at + 1 == COMP_CWORD)) && choices=$(compgen -c -- "$current") ;;
      enable | disable) ((at + 1 == COMP_CWORD)) && choices=--dir ;;
      status) choices="--json --check $(git remote 2>/dev/null)" ;;
      doctor) choices="--json $(git remote 2>/dev/null)" ;;
      completions | env) choices='bash zsh fish' ;;
    esac
  fi
  # compgen -W would expand whatever a remote's name holds.
  local choice
  COMPREPLY=()
  while read -r choice; do
    [[ -n $choice && $choice == "$current"* ]] && COMPREPLY+=("$choice")
  done <<<"${choices// /$'\n'}"
  return 0
}
complete -o default -F _git_https git-https
