set -l commands run enable disable env stock status doctor clean completions help version
complete -c git-https -f -n "not __fish_seen_subcommand_from $commands" -a "$commands"
complete -c git-https -n '__fish_seen_subcommand_from run stock' -a '(__fish_complete_subcommand --fcs-skip=2)'
complete -c git-https -f -n '__fish_seen_subcommand_from enable disable' -l dir -r -a '(__fish_complete_directories)'
complete -c git-https -f -n '__fish_seen_subcommand_from status doctor' -a '(git remote 2>/dev/null)'
complete -c git-https -f -n '__fish_seen_subcommand_from status doctor' -l json
complete -c git-https -f -n '__fish_seen_subcommand_from status' -l check
complete -c git-https -f -n '__fish_seen_subcommand_from completions env' -a 'bash zsh fish'
